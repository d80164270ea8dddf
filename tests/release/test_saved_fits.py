"""A file of every version of the format opens whole. Run as a script, this adds lacking samples."""

import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import netfield as nf
from netfield.inference.saving.archive import VERSION
from oracles.saved import FEATURES, featured, results

FOLDER = Path(__file__).parent / "fits"
SAMPLES = sorted(FOLDER.glob("*/*.netfield"))


def digest(fit, data):
    """Return a fit's words, and each column's length, sum of sizes and a few of its values."""
    summary = fit.summary()
    words = {
        "class": type(fit).__name__,
        "names": list(fit.params.index),
        "facts": {label: str(value) for label, value in summary.facts.items()},
        "warnings": [f"{type(each).__name__}: {each}" for each in fit.warnings],
        "advice": repr(fit.advice),
    }
    numbers = {}
    for name, table in results(fit, data).items():
        table = table.select_dtypes("number")
        if name in ("path", "edges", "between_subjects", "mean_table"):  # which may gain columns
            parts = {f"{name}.{column}": table[column] for column in table}
        else:
            parts = {name: table}
        for key, part in parts.items():
            values = part.to_numpy(float).ravel()
            some = values[:: len(values) // 3 + 1].tolist()
            numbers[key] = " ".join(
                f"{x:.9g}" for x in [len(values), np.nansum(abs(values)), *some]
            )
    return {"words": words, "numbers": numbers}


def test_every_model_has_samples_of_the_present_version():
    kinds = {type(nf.read_fit(path)) for path in SAMPLES if path.parent.name == str(VERSION)}
    assert len(kinds) == 5


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_sample_opens_whole(path):
    old, fit = json.loads(path.with_suffix(".json").read_text()), nf.read_fit(path)
    new = digest(fit, FEATURES[old["case"]]()[1])
    assert new["words"] == old["words"]
    for key, text in old["numbers"].items():
        found, expected = (np.array(each.split(), float) for each in (new["numbers"][key], text))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=key)
    assert fit.plot().has_data()
    plt.close("all")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    (FOLDER / str(VERSION)).mkdir(parents=True, exist_ok=True)
    for case in FEATURES:
        sample = FOLDER / str(VERSION) / f"{case.replace(' ', '_')}.netfield"
        if not sample.exists():
            featured(case)[0].save(sample)
            expected = {"case": case} | digest(*featured(case))
            sample.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
