"""Score tests of what the panel models assume, from each subject's share of a statistic."""

import numpy as np
from scipy import special

from netfield.inference.advice import Remedy, with_remedy
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import MisfitWarning, NetfieldWarning

_FRAILTY_LEVEL = 0.01


def standard_score(shares: Floats) -> float:
    """Return a sum over independent subjects in units of its standard deviation, were it 0."""
    spread = np.sqrt(shares @ shares)
    return float(shares.sum() / spread) if spread > 1e-8 else 0.0


def frailty_warnings(excess: Floats, remedy: Remedy) -> list[NetfieldWarning]:
    """Test for differences between subjects.

    ``excess`` is each subject's squared sum of residuals less what chance gives, with the part
    that the fitted parameters explain taken out.
    """
    pvalue = special.ndtr(-standard_score(excess))
    message = (
        f"Some subjects progress faster than others, beyond what the model explains (score test, "
        f"p = {pvalue:.1g}). That makes unrelated sites look linked, so the effects may be false. "
        "Real effects that are not among the candidate pairs look the same."
    )
    return [with_remedy(MisfitWarning(message), remedy)] if pvalue < _FRAILTY_LEVEL else []
