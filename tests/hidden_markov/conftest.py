import pytest

from netfield.hidden_markov import engines


@pytest.fixture(scope="module", params=["exact", "sampled"])
def engine(request):
    """Runs a test as it would run, and again with the sampler at any number of sites."""
    with pytest.MonkeyPatch.context() as patch:
        for limit in ("EXACT_FIT_WORK", "EXACT_FIT_SITES", "EXACT_PREDICTION_SITES"):
            if request.param == "sampled":
                patch.setattr(engines, limit, 0)
        yield request.param
