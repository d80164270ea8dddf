"""The lasting surface: against dense algebra, and on fields with patches of poor soil."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, optimize, sparse
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit

import netfield as nf
from netfield.containers.container import record_of
from netfield.containers.field.sites import Sites
from netfield.lattice.surface.basis import FINE, basis
from netfield.lattice.surface.expansion import SurfaceEquations
from netfield.lattice.surface.posterior import Posterior, Prior
from netfield.neighbors import box, cross
from netfield.runtime.run import Run
from oracles.lattice import differentiate, grid, shape_matrix

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")

Model = nf.LatticeAutologistic
SPREAD = Model(past_neighbors=cross(1, 1))


def orchard(soil=0.7, spread=0.0, cumulative=False, frailty=0.0, side=30, years=8):
    rng, near = np.random.default_rng(0), cross(1, 1).adjacency(grid(side, side))
    smooth = ndimage.gaussian_filter(rng.normal(size=(side, side)), 1.5, mode="wrap").ravel()
    surface = soil * smooth / smooth.std()
    level = -2 + surface + frailty * rng.normal(size=side**2)
    maps = [rng.random(side**2) < expit(level)]
    for _ in range(years - 1):
        new = rng.random(side**2) < expit(level + maps[-1] + spread * (near @ maps[-1]))
        maps.append(new | (maps[-1] & cumulative))
    return nf.Field(maps, grid(side, side)), surface


FIELD, SOIL = orchard()


@pytest.fixture(scope="module")
def fit():
    return SPREAD.replace(surface=True).fit(FIELD)


def test_the_basis_has_gaussian_correlations_within_plots():
    rng = np.random.default_rng(0)
    coords, plots = rng.uniform(0, 12, (150, 2)), rng.integers(2, size=150)
    sites = Sites(coords, plots)
    squares, same = cdist(coords, coords) ** 2 / 4 / 1.7**2, plots[:, None] == plots
    knots, order = basis(sites, 1.7), np.ix_(sites.order, sites.order)
    assert_allclose(knots.correlate(np.eye(150)), (same * np.exp(-squares))[order], atol=0.02)
    longer = basis(sites, 1.7 * 1.0001, FINE._replace(step=FINE.step / 1.0001))  # the same knots
    slope = (longer.correlate(np.eye(150)) - knots.correlate(np.eye(150))) / 0.0001
    assert_allclose(knots.correlate_slope(np.eye(150)), slope, atol=1e-3)


def test_the_posterior_equals_the_dense_one():
    rng, knots = np.random.default_rng(0), basis(Sites(grid(8, 8)), 1.5)
    prior, pairs = (
        0.5 * knots.correlate(np.eye(64)) + 0.1 * np.eye(64),
        cross(1, 1).adjacency(grid(8, 8)),
    )
    information = np.diag(rng.uniform(2, 3, 64)) - 0.45 * pairs.toarray()
    posterior = Posterior(Prior(knots, 0.5, 0.1), sparse.csr_array(information))
    dense = np.linalg.inv(information + np.linalg.inv(prior))
    assert_allclose(posterior.times(np.eye(64)), dense, atol=1e-3)
    draws = [posterior.draw(rng) for _ in range(300)]
    assert np.var(draws, axis=0).mean() == pytest.approx(np.diag(dense).mean(), rel=0.1)


@pytest.mark.parametrize("centering", ["two-step", "one-step", "none", "half"])
def test_the_scores_have_mean_zero_and_the_stated_slopes(centering):
    rng, classes = np.random.default_rng(0), {"a": cross(0, 1), "b": cross(2, 0)}
    terms = {"neighbors": classes, "past_neighbors": cross(1, 1), "centering": centering}
    surface, covariate = rng.normal(0, 0.5, (2, 900))
    process = nf.LatticeProcess(
        FIELD.coords,
        beta=[-1, 1],
        spatial={"a": 0.4, "b": -0.3},
        past_effect=0.2,
        temporal=0.5,
        **terms,
    )
    field = process.simulate(40, covariates=surface[:, None], rng=0)
    problem = Model(**terms)._problem(record_of(field), Run())
    units = np.column_stack([problem.reported(axis) for axis in np.eye(5)])
    truth = np.r_[np.linalg.solve(units, np.delete(process.params, 1)), 0]
    direction = rng.normal(size=900)

    def expand(both):
        equations = SurfaceEquations(problem, both[:6], covariate, surface + both[6] * direction)
        return equations.expand(*np.zeros((2, 900, 1)))

    at = expand(np.r_[truth, 0])
    assert np.all(at.score**2 < 10 * np.diag(at.information))
    falls = -differentiate(lambda both: expand(both).score, np.r_[truth, 0]).T
    scale = np.diag(at.information).max()
    assert_allclose(np.c_[at.information, direction @ at.of_sites], falls, atol=0.02 * scale)
    assert np.mean(at.site_score**2) == pytest.approx(
        at.site_information.diagonal().mean(), rel=0.15
    )


def test_the_fit_maximizes_the_dense_laplace_approximation():
    chance = expit(orchard(soil=1.0, side=14)[1] - 1.5)
    field = nf.Field(np.random.default_rng(0).random((10, 196)) < chance, grid(14, 14))
    ones, squares = field.states.sum(axis=0), cdist(field.coords, field.coords) ** 2

    def loss(theta):
        prior, s = np.exp(2 * theta[1] - squares / 4 / np.exp(2 * theta[2])), np.zeros(196)
        for _ in range(8):
            p = expit(theta[0] + s)
            matrix = np.eye(196) + 10 * (p * (1 - p))[:, None] * prior
            pull = np.linalg.solve(matrix, ones - 10 * p + 10 * p * (1 - p) * s)
            s = prior @ pull
        fit = ones @ log_expit(theta[0] + s) + (10 - ones) @ log_expit(-theta[0] - s)
        return (pull @ s + np.linalg.slogdet(matrix)[1]) / 2 - fit

    best = optimize.minimize(loss, [-1.7, 0, 0.3], tol=1e-2).x
    fit = Model(neighbors=None, lags=0, surface=True).fit(field)
    assert fit.params["Intercept"] == pytest.approx(best[0], abs=0.03)
    assert_allclose([fit._surface.size, fit._surface.reach], np.exp(best[1:]), rtol=0.12)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_the_advice_tells_soil_from_spread(cumulative, spread):
    field, soil = orchard(spread=spread, cumulative=cumulative)
    model = SPREAD.replace(absorbing=cumulative)
    first = model.fit(field)
    assert first.conf_int().loc["past_neighbors", "lower"] > spread and first.surface is None
    assert first.advice["surface"] is True
    fit = model.replace(**first.advice).fit(field)
    assert fit.converged and list(fit.params.index)[-1] == list(first.params.index)[-1]
    assert fit.params["past_neighbors"] == pytest.approx(
        spread, abs=2.5 * fit.bse["past_neighbors"]
    )
    assert np.corrcoef(fit.surface, soil)[0, 1] > 0.6


def test_true_spread_and_single_sites_draw_no_such_advice():
    for field, _ in (orchard(soil=0, spread=0.3), orchard(soil=0, spread=0.3, frailty=1)):
        assert "surface" not in SPREAD.fit(field).advice
    fit = SPREAD.replace(surface=True).fit(field)
    assert "single sites" in fit.summary().facts["Surface"]
    assert fit.params["past_neighbors"] == pytest.approx(0.3, abs=2.5 * fit.bse["past_neighbors"])
    advice = SPREAD.replace(method="paper").fit(FIELD).advice
    assert advice["surface"] and advice["method"] == "corrected"


@pytest.mark.parametrize("centering", ["two-step", "half"])
def test_a_coupling_is_told_from_the_surface(centering):
    terms = {"neighbors": cross(1, 1), "past_neighbors": cross(1, 1), "centering": centering}
    truth = {"beta": {"Intercept": -1.5, "soil": 1}, "spatial": 0.5, "temporal": 1}
    process = nf.LatticeProcess(FIELD.coords, past_effect=0.2, **terms, **truth)
    fit = Model(surface=True, **terms).fit(process.simulate(8, covariates={"soil": SOIL}, rng=0))
    assert np.all(np.abs(fit.params - process.params.drop("soil")) < 3 * fit.bse)


def test_order_and_units_do_not_matter(fit):
    order = np.random.default_rng(0).permutation(900)
    field = nf.Field(FIELD.states[:, order], 1000 + 2.5 * FIELD.coords[order])
    shape = cross(2.5, 2.5)
    other = Model(neighbors=shape, past_neighbors=shape, surface=True).fit(field)
    assert_allclose(other.params, fit.params, atol=0.005)
    assert_allclose(other.surface, fit.surface.to_numpy()[order], atol=0.02)


def test_predictions_and_forecasts_hold_the_surface(fit):
    fit, (intercept, past, spatial, temporal) = pickle.loads(pickle.dumps(fit)), fit.params
    four, z = shape_matrix(FIELD.coords, "cross", 1, 1), FIELD.states
    large = intercept + fit._surface.values + past * z @ four + temporal * z
    expected = expit(large[:-1] + spatial * (z[1:] - expit(large[:-1])) @ four)
    assert_allclose(fit.predict()[1:], expected)
    assert_allclose(fit.predict(nf.Field(z[:, ::-1], FIELD.coords[::-1]))[1:], expected[:, ::-1])
    assert_allclose(fit.forecast(rng=0)[0], expit(large[-1]), atol=0.02)
    assert fit.score() == pytest.approx(fit.log_pseudolikelihood / fit.n_cells)
    with pytest.raises(nf.DataError, match="surface lacks the site"):
        fit.predict(nf.Field(z, FIELD.coords + 5))


def test_the_other_verbs(fit):
    assert fit.check(draws=59, rng=0).passed
    assert_allclose(fit.bootstrap(10, rng=0).bse, fit.bse, rtol=0.6)
    models = {"plain": SPREAD, "surface": SPREAD.replace(surface=True)}
    gain = nf.cross_validate(models, FIELD, folds=2, rng=0)["gain"]
    assert gain["surface"] > gain["plain"]
    search = Model(surface=True).search(orchard(spread=0.4)[0], None, [box(2, 2), cross(1, 1)])
    assert search.table["past_neighbors"][0] == cross(1, 1) and search.best.surface is not None
    assert search.table["estimate[past_neighbors]"][0] == pytest.approx(0.4, abs=0.15)


def test_a_surface_needs_coordinates_and_the_corrected_method():
    with pytest.raises(ValueError, match="no surface"):
        Model(surface=True, method="paper")
    with pytest.raises(nf.DataError, match="needs the sites' coordinates"):
        Model(neighbors=None, surface=True).fit(nf.Field(FIELD.states))


def test_pictures(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert_array_equal(fit.plot().images[0].get_array().T.ravel(), fit.surface)
    single = Model(surface=True).fit(FIELD.subset(times=[7]))
    ax = single.plot()
    assert_array_equal(ax.images[0].get_array().T.ravel(), single.predict().iloc[0])
    assert_array_equal(ax.collections[0].get_offsets(), FIELD.coords[FIELD.states[7] == 1])
    pyplot.close("all")
