import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import netfield as nf
from netfield.assess.groups import read_groups

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")

SITES = ["a", "b", "c"]
LINK = np.zeros((3, 3))
LINK[0, 1] = 1.0


def process(name, size):
    """A process whose only edge joins a and b."""
    if name == "autologistic":
        return nf.AutologisticProcess([-1.5], 0 * LINK, 2 * size * (LINK + LINK.T), sites=SITES)
    if name == "hidden_markov":
        return nf.HiddenMarkovProcess(-2.0, 2.5 * size * LINK, 0.03, 0.03, sites=SITES)
    return nf.LongitudinalProcess(np.eye(3) - 0.6 * size * (LINK + LINK.T), 1.0, variables=SITES)


def trial(name, **arms):
    frames = []
    for seed, (arm, size) in enumerate(arms.items()):
        frame = (
            process(name, size).simulate(20 if name == "glasso" else 300, 6, rng=seed).to_frame()
        )
        frames.append(frame.assign(arm=arm, subject=arm + frame["subject"].astype(str)))
    if name == "glasso":
        return nf.Longitudinal.from_wide(
            pd.concat(frames), subject="subject", time="time", variables=SITES
        )
    return nf.Panel.from_wide(pd.concat(frames), subject="subject", time="time", sites=SITES)


MODELS = {
    "autologistic": nf.AutologisticNetwork(penalty=0.001),
    "hidden_markov": nf.HiddenMarkovNetwork(penalty=0.001),
    "glasso": nf.LongitudinalGlasso(),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_edge_that_differs_is_found(name):
    result = nf.compare(MODELS[name], trial(name, drug=0, placebo=1), "arm", 0, permutations=19)
    edges = pickle.loads(pickle.dumps(result)).edges()
    top = edges.loc[edges["pvalue"].idxmin()]
    assert result.pvalue == 0.05 and list(result.fits) == ["drug", "placebo"]
    assert (top["source"], top["target"]) == ("a", "b") and top["lower"] > 0.01
    if name == "glasso":  # no pair of the 20 deals reaches it
        assert top["pvalue"] == 1 / (20 * len(edges)) and top["fdr"] == 0.05
    else:
        wald = 2 * stats.norm.sf(abs(edges["difference"] / edges["se"]))
        assert_allclose(edges["pvalue"], wald)
        assert top["fdr"] < 0.01
    assert_allclose(edges["fdr"], stats.false_discovery_control(edges["pvalue"]))
    assert "estimate[placebo]" in str(result.summary())
    assert result.plot().get_yticklabels()[0].get_text().startswith("* a, b")
    assert plt.gca().get_legend().get_texts()[0].get_text() == "arm = drug"
    plt.close("all")


def test_three_groups_each_get_their_own_fit_however_they_are_named():
    model, data = MODELS["autologistic"], trial("autologistic", x=0, y=0, z=1)
    result = nf.compare(model, data, "arm", 0, permutations=19)
    edges, arm = result.edges(), pd.Series(data.subjects.str[0], data.subjects)
    alone = model.fit(data.subset(subjects=arm == "z")).edges()
    assert_allclose(edges[["estimate[z]", "se[z]"]], alone[["estimate", "se"]])
    assert_allclose(edges["pvalue"], stats.chi2.sf(edges["statistic"], 2))
    assert "difference" not in edges
    for by in (arm[::-1], arm.to_dict(), arm.tolist()):
        again = nf.compare(model, data, by, 0, permutations=19, n_jobs=2)
        assert again.pvalue == result.pvalue and again.edges().equals(edges)


def test_groups_must_be_of_whole_subjects():
    model, frame = MODELS["autologistic"], trial("autologistic", x=0, y=0).to_frame()

    def compare(by="arm", **columns):
        panel = nf.Panel.from_wide(
            frame.assign(**columns), subject="subject", time="time", sites=SITES
        )
        return nf.compare(model, panel, by, 0, permutations=19)

    assert compare(arm=frame["arm"].where(frame["time"] == 0)).pvalue == compare().pvalue
    with pytest.raises(nf.DataError, match=r"'arm' changes within subject x1\."):
        compare(arm=frame["arm"].mask(frame.index == 8, "y"))
    with pytest.raises(nf.DataError, match=r"'arm' is missing for subject x2\."):
        compare(arm=frame["arm"].mask(frame["subject"] == "x2"))
    with pytest.raises(nf.DataError, match="makes 1 group"):
        compare(arm="x")
    with pytest.raises(nf.DataError, match="Did you mean 'arm'"):
        compare("arms")
    with pytest.raises(TypeError, match="compare takes"):
        nf.compare(nf.LatticeAutologistic(), nf.designs.lattice().simulate(3, rng=0), "plot")


@pytest.mark.parametrize("kind", [tuple, pd.Index, pd.Categorical])
def test_any_sequence_gives_the_groups(kind):
    data = nf.Panel(np.zeros((3, 2, 1)))
    groups = read_groups(data, kind(["b", "a", "b"]))
    assert groups.codes.tolist() == [1, 0, 1] and groups.names.tolist() == ["a", "b"]
