"""The plots that the models share: what each draws, read back from its axes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netfield as nf

plt = pytest.importorskip("matplotlib.pyplot")

SITES = ["cost $x^$", "_b", "c"]  # a broken formula, and a name that legends would drop
EFFECTS = np.array([[9, 2.0, 0], [-1, 9, np.nan], [0, 0.5, 9]])
EDGES = pd.DataFrame(
    [(SITES[i], SITES[j], EFFECTS[i, j]) for i in range(3) for j in range(3) if i != j],
    columns=["source", "target", "estimate"],
)
PLACES = {"c": (5, 0), SITES[0]: (0, 0), "_b": (0, 3)}
STATES = np.array([[0, 1, 0], [0, 1, 1], [1, 1, 1]])
SUMMARY = pd.DataFrame(
    {
        "mean": [1.0, 2, 3],
        "sd": 0.5,
        "truth": [1, np.nan, 2],
        "coverage": [1, np.nan, 0.8],
        "n": 50,
    },
    pd.MultiIndex.from_tuples([(9, SITES[0]), (9, "b"), (4, SITES[0])], names=["n", "parameter"]),
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label().startswith(label))
    return found.get_xydata().tolist()


def texts(labels):
    return [label.get_text().replace(r"\$", "$") for label in labels]


@pytest.mark.parametrize(
    "draw",
    [
        lambda **ax: nf.plots.heat_map(EFFECTS, SITES, label=SITES[0], **ax),
        lambda **ax: nf.plots.network_drawing(EDGES, communities=dict.fromkeys(SITES, "$^$"), **ax),
        lambda **ax: nf.plots.network_drawing(EDGES, directed=True, label=SITES[0], **ax),
        lambda **ax: nf.plots.network_drawing(EDGES[:0], SITES, **ax),
        lambda **ax: nf.plots.progression_path(STATES, SITES, probabilities=[0.5, 0.2], **ax),
        lambda **ax: nf.plots.penalty_path([1, 0], [2, 1], 0, n_edges=[0, 3], label="$^$", **ax),
        lambda **ax: nf.plots.decoded_states(STATES, STATES, SITES, times=SITES, **ax),
        lambda **ax: nf.plots.null_distribution([1, 2], 3, label=SITES[0], **ax),
        lambda **ax: nf.plots.study_coverage(SUMMARY, **ax),
        lambda **ax: nf.replicate(lambda rng: {SITES[0]: rng.random()}, 3).plot(**ax),
    ],
)
def test_each_plot_renders_any_name_on_the_axes_given(draw):
    figure, ax = plt.subplots()
    settings = dict(plt.rcParams)
    assert draw(ax=ax) is ax
    figure.draw_without_rendering()
    assert plt.get_fignums() == [figure.number]
    assert dict(plt.rcParams) == settings


def test_a_heat_map_has_sources_as_rows_and_zero_in_the_middle():
    ax = nf.plots.heat_map(pd.DataFrame(EFFECTS, SITES, SITES), directed=True)
    (image,) = ax.images
    assert image.get_array().tolist() == [[None, 2, 0], [-1, None, None], [0, 0.5, None]]
    assert image.get_clim() == (-2, 2)
    assert (ax.get_ylabel(), texts(ax.get_yticklabels())) == ("source", SITES)


@pytest.mark.parametrize("positions", [PLACES, pd.DataFrame(PLACES).T, [(0, 0), (0, 3), (5, 0)]])
def test_edges_join_the_positions_given_and_widen_with_their_size(positions):
    (edges,) = nf.plots.network_drawing(EDGES, SITES, positions=positions).collections
    ends = [curve[[0, -1]].tolist() for curve in edges.get_segments()]
    assert ends == [[[5, 0], [0, 3]], [[0, 3], [0, 0]], [[0, 0], [0, 3]]]
    assert (np.diff(edges.get_linewidths()) > 0).all()
    assert [dashes is not None for _, dashes in edges.get_linestyles()] == [False, True, False]


def test_an_arrow_runs_from_source_to_target():
    ax = nf.plots.network_drawing(EDGES[-1:], positions=PLACES, directed=True)
    curve, head = (patch.get_path().vertices for patch in ax.patches)
    np.testing.assert_allclose(curve[[0, -1]], [PLACES["c"], PLACES["_b"]], atol=0.4)
    assert (head[1] - head[0]) @ (curve[-1] - curve[0]) > 0
    left, tip, right = head[3:6]
    assert (tip - (left + right) / 2) @ (curve[-1] - curve[0]) > 0


def test_a_heat_map_names_every_row_and_marks_what_is_significant():
    matrix = np.diag(np.r_[50.0, np.ones(78)], 1)
    ax = nf.plots.heat_map(matrix, significant=(matrix == 1) & (np.arange(80) < 4))
    assert texts(ax.get_yticklabels()) == texts(ax.get_xticklabels()) == list(map(str, range(80)))
    assert line(ax, "significant") == [[2, 1], [3, 2]]
    assert ax.images[0].get_clim() == (-1, 1)


def test_a_large_network_is_ordered_so_that_its_cliques_sit_together():
    pairs = [(i, j, 0.3) for i in range(30) for j in range(i) if i % 3 == j % 3]
    edges = pd.DataFrame([*pairs, (0, 1, -5.8e-5)], columns=EDGES.columns)
    ax = nf.plots.network_drawing(edges, range(30))
    clockwise = sorted(ax.texts, key=lambda text: np.arctan2(*text.xy) % (2 * np.pi))
    assert np.count_nonzero(np.diff([int(name) % 3 for name in texts(clockwise)])) == 2


def test_a_progression_on_positions_numbers_each_onset_at_its_site():
    ax = nf.plots.progression_path(STATES, SITES, positions=PLACES)
    numbers = {text.get_text(): text.get_position() for text in ax.texts}
    assert (numbers["1"], numbers["2"]) == (PLACES["c"], PLACES[SITES[0]])
    assert line(ax, "from the start") == [list(PLACES["_b"])]


@pytest.mark.parametrize("groups", [[{0, 2, 4}, {1, 3}, {5}], pd.Series(list("ababac"))])
def test_a_community_sits_together_under_one_marker(groups):
    ax = nf.plots.network_drawing(EDGES[:0], range(6), communities=groups)
    clockwise = sorted(ax.texts, key=lambda text: np.arctan2(*text.xy) % (2 * np.pi))
    assert texts(clockwise) == list("024135")
    assert [len(marks.get_xdata()) for marks in ax.lines] == [3, 2, 1]
    assert len({marks.get_marker() for marks in ax.lines[:2]}) == 2


def test_a_progression_sorts_sites_by_onset_and_marks_it():
    ax = nf.plots.progression_path(pd.DataFrame(STATES, columns=SITES))
    assert texts(ax.get_yticklabels()) == ["_b", "c", SITES[0]]
    assert ax.collections[0].get_array().tolist() == [[1, 1, 1], [0, 2, 1], [0, 0, 2]]


def test_the_chosen_penalty_is_marked():
    ax = nf.plots.penalty_path([1, 0.1, 0.01], [5, 3, 4], 0.1, error=[1, 1, 1])
    assert (line(ax, "chosen"), ax.get_xscale()) == ([[0.1, 3]], "log")


def test_only_observations_that_disagree_are_ringed():
    ax = nf.plots.decoded_states([[0, np.nan, 1], [0, 1, 1], [1, 0, 1]], STATES)
    assert line(ax, "disagreement") == [[0, 2], [2, 1]]
    assert len(line(ax, "observed healthy") + line(ax, "observed diseased")) == 8


def test_a_statistic_far_from_the_null_stays_in_view():
    ax = nf.plots.null_distribution(np.arange(100), 500, pvalue=0.0099, critical_value=95)
    assert sum(bar.get_height() for bar in ax.patches) == 100
    assert line(ax, "observed: 500 (p = 0.0099)")[0][0] == 500 < ax.get_xlim()[1]


def test_a_study_shows_each_scenario():
    ax = nf.plots.study_estimates(SUMMARY)
    assert [[x for x, _ in line(ax, label)] for label in ("n = 9", "n = 4")] == [[1, 2], [3]]
    bars = [bar.get_segments()[0][:, 0] for bar in nf.plots.study_coverage(SUMMARY).collections]
    wilson = [stats.binomtest(hits, 50).proportion_ci(method="wilson") for hits in (50, 40)]
    np.testing.assert_allclose(bars, wilson, atol=1e-5)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: nf.plots.heat_map(EFFECTS[:2]), "square"),
        (lambda: nf.plots.heat_map(EFFECTS, ["a"]), "3 sites, and 1 names"),
        (lambda: nf.plots.network_drawing(EDGES, weight="eta"), "lacks eta"),
        (lambda: nf.plots.network_drawing(EDGES, SITES[:2]), "names c"),
        (lambda: nf.plots.network_drawing(EDGES, positions={"c": (0, 0)}), "no place for.*_b"),
        (lambda: nf.plots.progression_path(2 * STATES), "zeros and ones"),
        (lambda: nf.plots.decoded_states(STATES, STATES[None]), "one subject"),
        (lambda: nf.plots.null_distribution([np.nan], 1), "no finite draws"),
        (lambda: nf.plots.study_coverage(SUMMARY[1:2]), "needs truth"),
    ],
)
def test_bad_input_is_explained(draw, message):
    with pytest.raises(nf.DataError, match=message):
        draw()


def test_lineages_are_named_by_the_clades_that_tell_them_apart():
    above = "k__Bacteria;p__Firmicutes;c__Clostridia;"
    ends = ["f__A;g__Blautia", "f__A;g__Clostridium", "f__B;g__Clostridium", "f__A;g__", "f__A;__"]
    ax = nf.plots.heat_map(np.eye(5), [above + end for end in ends])
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["g__Blautia", *ends[1:]]


def test_computed_times_are_rounded():
    times = [0.0, 535 / 365.25, 2020 + 1 / 3]
    ax = nf.plots.decoded_states(STATES, STATES, times=times)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0.0", "1.46", "2020.33"]


def test_a_heat_map_matches_a_frame_s_rows_to_its_columns():
    frame = pd.DataFrame(EFFECTS, SITES, SITES).iloc[::-1]
    ax = nf.plots.heat_map(frame, significant=frame == 2)
    assert ax.images[0].get_array()[0, 1] == 2
    assert ax.lines[0].get_xydata().tolist() == [[1, 0]]


def test_a_network_without_edges_says_so():
    legend = nf.plots.network_drawing(EDGES[:0], SITES).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["no edges to show"]


def test_names_on_a_crowded_map_cover_no_node():
    places = np.argwhere(np.ones((6, 4)))
    ax = nf.plots.network_drawing(EDGES[:0], [f"Province {k}" for k in range(24)], positions=places)
    ax.figure.draw_without_rendering()
    centers = ax.transData.transform(places)
    assert len(ax.texts) == 24
    assert not any(text.get_window_extent().count_contains(centers) for text in ax.texts)
