"""Several compositions, compositions beside other variables, and ratios made elsewhere."""

import numpy as np
import pandas as pd
import pytest

import netfield as nf
from netfield.microbiome import log_ratio
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso
BACTERIA, FUNGI, MARKERS = (
    [f"{x}{k}" for k in range(n)] for x, n in zip("bfm", (10, 8, 2), strict=True)
)
NAMES = BACTERIA + FUNGI + MARKERS
TRUTH = {("b0", "b1"), ("b2", "f0"), ("f1", "f2"), ("b3", "m0")}


def abundances(subjects=60):
    precision = pd.DataFrame(np.eye(20), NAMES, NAMES)
    for a, b in TRUTH:
        precision.loc[a, b] = precision.loc[b, a] = -0.45
    return nf.LongitudinalProcess(precision, 0.5).simulate(subjects, 10, rng=0).to_frame()


def read(frame, names):
    keys = {"subject": "subject", "time": "time"}
    return nf.Longitudinal.from_wide(frame[[*keys, *names]], variables=names, **keys)


def closed(frame, names, **settings):
    return log_ratio(read(frame.assign(**np.exp(frame[names])), names), **settings)


def centered(frame):
    blocks = [frame[names].sub(frame[names].mean(axis=1), axis=0) for names in (BACTERIA, FUNGI)]
    return frame.assign(**pd.concat(blocks, axis=1))


def found(fit):
    edges = fit.edges(all_pairs=True).query("fdr <= 0.01")
    return {tuple(sorted(pair)) for pair in zip(edges.source, edges.target, strict=True)}


def test_joined_ratios_have_the_network_of_their_parts_whatever_the_references():
    frame = abundances()
    fits = [
        Model().fit(
            closed(frame, BACTERIA, **how).join(closed(frame, FUNGI)).join(read(frame, MARKERS))
        )
        for how in ({"kind": "clr"}, {"reference": "b0"})
    ]
    assert found(fits[0]) == TRUTH and "10 + 8 parts, and 2 other" in str(fits[0].summary())
    pd.testing.assert_frame_equal(*(fit.edges(all_pairs=True) for fit in fits))
    assert fits[1].check(draws=99, rng=0).passed
    assert fits[1].process.simulate(rng=0).variables.equals(fits[1].precision.index)


def test_the_score_is_the_density_of_the_ratios():
    frame = abundances(8)
    both = [
        closed(frame, BACTERIA, **one)
        .join(closed(frame, FUNGI, **other))
        .join(read(frame, MARKERS))
        for one, other in (({"reference": "b0"}, {"reference": "f0"}), [{"kind": "clr"}] * 2)
    ]
    fit, whole = (Model(penalty=0.2).fit(data) for data in both)
    contrast = np.eye(20)
    contrast[:10, 0] -= 1
    contrast[10:18, 10] -= 1
    contrast = np.delete(contrast, [0, 10], axis=0)
    precision = np.linalg.inv(contrast @ np.linalg.inv(whole.precision) @ contrast.T)
    exact = oracle.log_likelihood(both[0], fit.mean.to_numpy(), precision, fit.tau)
    assert fit.score() * both[0].values.size == pytest.approx(exact)


def test_samples_that_only_one_table_has_are_kept():
    frame, rng = abundances(), np.random.default_rng(0)
    one, other = (frame[rng.random(600) < 0.9] for _ in range(2))
    counts = other.assign(**{name: rng.poisson(8 * np.exp(other[name])) for name in FUNGI})
    data = closed(one, BACTERIA).join(log_ratio(read(counts, FUNGI))).join(read(frame, MARKERS))
    assert np.isnan(data.values).any(axis=1).sum() == 600 - len(one.index.intersection(other.index))
    fit = Model(nugget=True).fit(data)
    assert fit.converged and found(fit) == TRUTH and np.isfinite(fit.score())
    assert np.isfinite(fit.check(draws=19, rng=0).table.observed).all()


@pytest.mark.parametrize("fault", ["none", "rounded", "blank", "shuffled", "units"])
def test_centered_ratios_from_elsewhere_are_recognized(fault):
    frame, names = centered(abundances()), NAMES
    if fault == "rounded":
        frame = frame.round(1)
    elif fault == "blank":
        frame.loc[5, "b2"] = frame.loc[7, FUNGI] = np.nan
    elif fault == "shuffled":
        names = np.random.default_rng(0).permutation(NAMES).tolist()
    elif fault == "units":
        frame = frame.assign(m0=frame.m0 * 1e6, m1=frame.m1 * 1e-6)
    fit = Model().fit(read(frame, names))
    assert found(fit) == TRUTH and fit.precision.index.tolist() == names
    assert fit.check(draws=99, rng=0).passed


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_they_are_recognized_with_more_variables_than_samples():
    values = np.random.default_rng(0).normal(size=(30, 703))
    for block in (values[:, 2:602], values[:, 602:702]):
        block -= block.mean(axis=1, keepdims=True)
    data = nf.Longitudinal(values.round(2), np.arange(30) // 5, np.arange(30) % 5)
    assert "600 + 100 parts, and 3 other" in Model(penalty=1).fit(data).summary().facts["Network"]


def test_additive_ratios_are_declared():
    frame = abundances()
    for names in (BACTERIA, FUNGI):
        frame[names] = frame[names].sub(frame[names[-1]], axis=0)
    data = read(frame, [*BACTERIA[:-1], *FUNGI[:-1], *MARKERS])
    model = Model(compositional=[BACTERIA[:-1], FUNGI[:-1]])
    fit = model.fit(data)
    assert found(fit) == TRUTH and {"reference", "reference 2"} < set(fit.to_networkx(fdr=0.05))
    assert nf.cross_validate(model, data, rng=0).gain.iloc[0] > 0
    with pytest.raises(nf.DataError, match="'b1' into a second"):
        Model(compositional=[["b0", "b1"], ["b1", "b2"]]).fit(data)
    with pytest.raises(nf.DataError, match="compositional names 'x'"):
        Model(compositional=[["b0", "x"]]).fit(data)
    with pytest.raises(ValueError, match=r"write \[names\]"):
        Model(compositional=BACTERIA)


def test_join_matches_as_a_merge_of_tables_does():
    dates = pd.to_datetime(["2020-01-05", "2020-01-01", "2020-02-01"])
    one = pd.DataFrame(
        {"subject": [10, 10, 2], "time": dates, "arm": list("aab"), "x": [1.0, 2, 3]}
    )
    other = pd.DataFrame(
        {"subject": [3, 10], "time": dates[1], "arm": ["c", "a"], "y": ["<1", "5"]}
    )
    left, right = (
        nf.Longitudinal.from_wide(table, subject="subject", time="time", variables=table.columns[3])
        for table in (one, other)
    )
    joined, merged = left.join(right), one.merge(other, "outer").sort_values(["subject", "time"])
    frame = joined.to_frame()
    assert frame.iloc[:, :3].to_numpy().tolist() == merged.iloc[:, :3].to_numpy().tolist()
    np.testing.assert_array_equal(joined.values, [[3, np.nan], [np.nan, 1], [2, 5], [1, np.nan]])
    assert np.argwhere(joined.censored).tolist() == [[1, 1]]


def test_join_keeps_the_order_of_labels_and_numbers_the_pools():
    visits = pd.Categorical(["start", "middle", "end"], ["start", "middle", "end"], ordered=True)
    counts = np.array([[5, 1, 0], [4, 2, 0], [3, 3, 1]])
    one = nf.Longitudinal(counts[[0, 2]], [1, 1], visits[[0, 2]], variables=list("abc"))
    other = nf.Longitudinal(counts, [1, 1, 1], visits, variables=list("def"))
    joined = log_ratio(one, 0.6).join(log_ratio(other, 0.6, kind="clr"))
    assert joined.variables.tolist() == ["a", "b", "d", "e", "rare taxa 2"]
    assert joined.to_frame()["time"].tolist() == ["start", "middle", "end"]


def test_join_refuses_what_it_cannot_match():
    def data(name, subject=(1, 1), time=(0, 1), arm="a"):
        return nf.Longitudinal(
            [[1], [2]], subject, time, variables=[name], covariates={"arm": [arm] * 2}
        )

    for other, message in [
        (data("x"), "Both data have 'x'"),
        (data("y", subject=(2, 2)), "no sample in common"),
        (data("y", time=(0, 0)), "duplicates="),
        (data("y", arm="b"), "'arm' is 'a' in one"),
        (data("y", time=pd.to_datetime(["2020-01-01", "2020-01-02"])), "dates in only one"),
    ]:
        with pytest.raises(nf.DataError, match=message):
            data("x").join(other)
    with pytest.raises(TypeError, match="join takes"):
        data("x").join(pd.DataFrame())
