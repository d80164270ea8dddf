"""What a study's pictures show, read back from their axes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netfield as nf

plt = pytest.importorskip("matplotlib.pyplot")

TRUTH = {"a": 0.3, "b": 0.0}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def two_methods(rng, n, **_):
    def table(se):
        return pd.DataFrame({"estimate": rng.normal([0.3, 0], se), "se": se}, ["a", "b"]), {"k": 1}

    return {"sharp": table(n**-0.5), "blunt": table(2 * n**-0.5)}


@pytest.fixture(scope="module")
def study():
    return nf.replicate(two_methods, 30, rng=0, scenarios={"n": [200, 50, 100], "arm": ["x", None]})


def test_each_method_has_a_color_and_each_other_factor_a_panel(study):
    figure = study.plot(measure="rejection", x="n").figure
    titles = [ax.get_title().split("\n") for ax in figure.axes]
    assert titles == [[name, f"arm = {arm}"] for name in "ab" for arm in ("x", None)]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["sharp", "blunt"]
    assert len({line.get_color() for ax in figure.axes for line in ax.lines[:2]}) == 2
    rates = study.summary()["rejection"].loc[[50, 100, 200], "x", "blunt", "a"]
    line, bars = figure.axes[0].lines[1], figure.axes[0].collections[1].get_segments()
    np.testing.assert_allclose(line.get_xdata(), [50, 100, 200], atol=2)
    np.testing.assert_array_equal(line.get_ydata(), rates)
    wilson = [stats.binomtest(round(30 * r), 30).proportion_ci(method="wilson") for r in rates]
    np.testing.assert_allclose([bar[:, 1] for bar in bars], wilson, atol=1e-4)


def test_any_column_is_drawn_on_the_axes_given():
    study = nf.replicate(two_methods, 9, rng=0, scenarios={"n": [10, 1000, 100]})
    table = study.summary(TRUTH).xs(("sharp", "a"), level=("method", "parameter")).sort_index()
    _, ax = plt.subplots()
    for measure in table.columns:
        ax.clear()
        assert study.plot(TRUTH, ax, measure=measure, parameters="a") is ax
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), table[measure])
        if measure == "bias":
            reach = [np.ptp(bar[:, 1]) / 2 for bar in ax.collections[0].get_segments()]
            np.testing.assert_allclose(reach, 1.96 * table["bias_mcse"])
    assert ax.get_xscale() == "log"


def test_a_setting_named_method_is_colored_too():
    study = nf.replicate(lambda rng, method: rng.random(2), 3, scenarios={"method": ["p", "q"]})
    ax = study.plot(measure="mean")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["p", "q"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["value[0]", "value[1]"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measure": "power", "x": "n"}, "measure must be one of"),
        ({"measure": "sd", "x": "size"}, "x must be one of"),
        ({"measure": "sd"}, "among n, arm"),
        ({"x": "n"}, "what to draw"),
        ({"measure": "bias", "x": "n"}, "need truth"),
        ({"parameters": ["a", "c"]}, "names c; there are a, b, k"),
        ({"measure": "sd", "x": "n", "ax": "given"}, "this plot has 6"),
    ],
)
def test_what_cannot_be_drawn_is_explained(study, settings, message):
    with pytest.raises(ValueError, match=message):
        study.plot(**settings)
    assert not plt.get_fignums()


def test_too_many_panels_are_refused():
    study = nf.replicate(lambda rng, n: np.zeros(49), 2, scenarios={"n": [1, 2]})
    with pytest.raises(ValueError, match="49 panels"):
        study.plot(measure="mean")


@pytest.mark.parametrize("n_factors", [1, 3, 5])
def test_the_legend_of_scenarios_stays_in_the_figure(n_factors):
    grid = {f"long_setting_{k}": ["corrected", "paper"] for k in range(n_factors)}
    result = pd.DataFrame({"estimate": [0.1], "se": [1.0]}, ["a"])
    study = nf.replicate(lambda rng, **_: result, 2, scenarios=grid)
    for ax in (study.plot(TRUTH), nf.plots.study_coverage(study.summary(TRUTH))):
        ax.figure.draw_without_rendering()
        box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
        assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= page.x1
        assert ax.bbox.height > ax.figure.dpi
