"""Gégout-Petit et al. (2019): Tables 1 to 5 and the comparison of centerings."""

from functools import cache
from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.special import expit

import netfield as nf
from bench.report import Table, with_error
from bench.studies.checks import check_table
from netfield.neighbors import cross

TERMS = ["Intercept", "season", "spatial", "temporal"]
# The paper's six neighborhoods, by their reach (along, across) the rows.
REACHES = [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3)]
SHAPES = [cross(across, along) for along, across in REACHES]

# For each term: the estimate from one data set, its standard error, and the SD over replicates.
TABLES_1_AND_2 = {
    1: [(-1.47, 0.066, 0.083), (0.003, 0.014, 0.018), (0.519, 0.028, 0.034), (0.560, 0.071, 0.068)],
    2: [(-2.757, 0.097, 0.108), (0.094, 0.021, 0.022), (0.488, 0.042, 0.073), (0.486, 0.13, 0.13)],
}
TABLE_3 = [
    (-1.434, 0.005, 0.604, 0.539),
    (-1.470, 0.003, 0.519, 0.560),
    (-1.467, 0.003, 0.420, 0.560),
    (-1.468, 0.004, 0.427, 0.563),
    (-1.475, 0.004, 0.368, 0.563),
    (-1.464, 0.004, 0.317, 0.567),
]
# By model and coupling: for each true neighborhood, how often each was chosen in 500.
TABLES_4_AND_5 = {
    (1, 0.3): [(474, 15, 5, 4, 1, 1), (13, 451, 21, 13, 1, 1), (0, 13, 470, 0, 15, 2)],
    (1, 0.4): [(495, 3, 2, 0, 0, 0), (0, 486, 5, 9, 0, 0), (0, 0, 498, 0, 2, 0)],
    (1, 0.5): [(500, 0, 0, 0, 0, 0), (0, 499, 1, 0, 0, 0), (0, 0, 500, 0, 0, 0)],
    (2, 0.3): [(357, 60, 27, 24, 15, 17), (60, 287, 48, 73, 15, 17), (18, 51, 314, 12, 66, 39)],
    (2, 0.4): [(401, 42, 32, 14, 2, 9), (40, 344, 45, 52, 9, 10), (15, 38, 390, 2, 34, 21)],
    (2, 0.5): [(452, 27, 7, 9, 2, 3), (18, 424, 24, 31, 1, 2), (4, 31, 438, 1, 25, 1)],
}
CENTERINGS = ["none", "one-step", "two-step"]

design = cache(nf.designs.lattice)


def errors_of(study):
    failed = len(study.failures)
    return [f"{failed} replicates raised an error"] if failed else []


def estimate(rng, model, method):
    field = design(model).simulate(rng=rng)
    settings = {"neighbors": SHAPES[1], "covariates": "season", "method": method}
    return nf.LatticeAutologistic(**settings).fit(field)


def estimation(model, n, n_jobs):
    methods = {"model": [model], "method": ["paper", "corrected"]}
    study = nf.replicate(estimate, n, scenarios=methods, rng=model, n_jobs=n_jobs)
    truth = design(model).params.reindex(TERMS, fill_value=0.0)
    summary = study.summary(truth).loc[model]
    rows, failures = [], errors_of(study)
    for term, published in zip(TERMS, TABLES_1_AND_2[model], strict=True):
        paper, default = summary.loc["paper", term], summary.loc["corrected", term]
        rows.append(
            {
                "Term": term,
                "Truth": truth[term],
                "Published estimate, SE, SD": ", ".join(f"{value:.3f}" for value in published),
                **{
                    f"{label}: {heading}": cell
                    for label, row in (("Paper method", paper), ("Default", default))
                    for heading, cell in (
                        ("mean, SE, SD", f"{row['mean']:.3f}, {row.mean_se:.3f}, {row.sd:.3f}"),
                        ("coverage", with_error(row.coverage, row.coverage_mcse)),
                    )
                },
            }
        )
        if n >= 1000 and not 0.92 <= default.coverage <= 0.97:
            failures.append(f"the default covers {term} in {default.coverage:.1%}")
    note = (
        f"{n:,} replicates, perfectly sampled. The published estimate and SE come from one data "
        "set, and the published SD from 500. Coverage is that of 95% intervals."
    )
    return Table(f"Table {model}: estimation in Model {model}", rows, note, failures)


def fit_with(rng, shape):
    settings = {"neighbors": SHAPES[shape], "covariates": "season", "method": "paper"}
    return nf.LatticeAutologistic(**settings).fit(design(1).simulate(sampler="pgs", rng=rng))


def wrong_neighborhoods(n, n_jobs):
    study = nf.replicate(fit_with, n, scenarios={"shape": list(range(6))}, rng=3, n_jobs=n_jobs)
    summary, rows = study.summary(), []
    for shape, published in enumerate(TABLE_3):
        rows.append({"Reach along, across": "{}, {}".format(*REACHES[shape])})
        for term, value in zip(TERMS, published, strict=True):
            row = summary.loc[shape, term]
            rows[-1][term] = f"{value:.3f} / {row['mean']:.3f} ({row.sd:.3f})"
    note = (
        "Each cell gives the published estimate, which comes from one data set, and then the mean "
        f"and SD over {n} replicates of Model 1, whose true reach is 2, 1. The maps are drawn with "
        '`sampler="pgs"` and fitted with `method="paper"`.'
    )
    return Table("Table 3: estimates under each neighborhood", rows, note, errors_of(study))


def choose(rng, model, spatial, true):
    field = design(model, spatial=spatial, neighbors=SHAPES[true]).simulate(sampler="pgs", rng=rng)
    settings = {"covariates": "season" if model == 2 else None, "method": "paper"}
    winner = nf.LatticeAutologistic(**settings).search(field, SHAPES).table["neighbors"][0]
    return {f"chose {k}": float(shape == winner) for k, shape in enumerate(SHAPES)}


def choice(model, n, n_jobs):
    grid = {"model": [model], "spatial": [0.3, 0.4, 0.5], "true": [0, 1, 2]}
    study = nf.replicate(choose, n, scenarios=grid, rng=3 + model, n_jobs=n_jobs)
    means, rows = study.summary()["mean"].loc[model], []
    for spatial, true in product(grid["spatial"], grid["true"]):
        shares = {
            "Published": np.array(TABLES_4_AND_5[model, spatial][true]) / 500,
            "Measured": means.loc[spatial, true].to_numpy(),
        }
        rows.append({"`spatial`": spatial, "True reach": "{}, {}".format(*REACHES[true])})
        for (label, share), size in zip(shares.items(), (500, n), strict=True):
            right, rival = share[true], np.where(np.arange(6) == true, -1, share).argmax()
            rows[-1][f"{label}: right"] = with_error(right, np.sqrt(right * (1 - right) / size))
            rows[-1][f"{label}: commonest mistake"] = (
                "{}, {} ({:.3f})".format(*REACHES[rival], share[rival]) if share[rival] else "none"
            )
    note = (
        f"The share of {n} replicates in which the search chose the true one of Table 3's six "
        "neighborhoods, and the wrong one that it chose most often. The maps are drawn with "
        '`sampler="pgs"` and fitted with `method="paper"`.'
    )
    title = f"Table {3 + model}: choice of the neighborhood in Model {model}"
    return Table(title, rows, note, errors_of(study))


def excess(rng, centering, trend, spatial, temporal):
    settings = {"spatial": spatial, "temporal": temporal, "trend": trend}
    process = nf.designs.lattice_centering(centering, **settings)
    field = process.simulate(51, initial=0.1 if trend else 0.2, sampler="pgs", rng=rng)
    curves = process.curves(field).mean()
    return {"L": curves["L"], "D": curves["D"], "D - C": curves["D"] - curves["C"]}


def centerings(n, n_jobs):
    levels = [0.3, 0.5, 0.7]
    grid = {"trend": [False, True], "spatial": levels, "temporal": levels, "centering": CENTERINGS}
    study = nf.replicate(excess, n, scenarios=grid, rng=6, n_jobs=n_jobs)
    summary, rows = study.summary(), []
    means = summary["mean"].to_dict()
    for key in product(grid["trend"], levels, levels):
        rows.append(dict(zip(["Trend", "`spatial`", "`temporal`"], key, strict=True)))
        rows[-1] |= {"Trend": "yes" if key[0] else "no", "L": f"{means[*key, 'none', 'L']:.3f}"}
        for name in CENTERINGS:
            share, gap = means[*key, name, "D"], means[*key, name, "D - C"]
            rows[-1][f"{name}: D (D - C)"] = f"{share:.3f} ({gap:+.3f})"
    note = (
        "L is the prevalence that the covariates alone predict, C the one that they predict with "
        "the last map, and D the one observed; good centering keeps D near C. The cells are "
        f"means over 50 steps and {n} replicates, with Monte Carlo errors of at most "
        f"{summary['sd'].max() / np.sqrt(n):.4f}. The paper gives figures rather than numbers, and "
        "names no neighborhood; here it is that of Model 1. Its text reports that without "
        "centering D lies far above the large-scale structure and rises with `spatial`; that the "
        "two centered models agree while `spatial` is 0.3 or 0.5; and that at 0.7 they part as "
        "`temporal` grows, with the two-step model staying at the expected mean."
    )
    return Table("Figures 1 to 4: the three centerings", rows, note, errors_of(study))


@cache
def variants():
    """Return, by name: the process, the settings of its fit, its maps, and the share missing."""
    coords, four = np.argwhere(np.ones((40, 40))), cross(1, 1)
    classes = {"neighbors": {"along": cross(0, 2), "across": cross(1, 0)}}
    spread = {"neighbors": four, "past_neighbors": four, "absorbing": True}

    def process(intercept, **terms):
        return nf.LatticeProcess(coords, beta=[intercept], **terms)

    couplings = {"along": 0.5, "across": -0.4}
    lagged = process(-1.4, spatial=couplings, temporal=[0.6, 0.3], **classes)
    paper = {"neighbors": SHAPES[1]}
    return {
        "One map": (process(-0.8, spatial=0.6, neighbors=four), {}, 1, 0),
        "Absorbing": (process(-3, spatial=0.5, past_effect=0.4, **spread), spread, 6, 0),
        "Two classes, two lags": (lagged, {**classes, "lags": 2}, 6, 0),
        "Model 1, 4% missing, drop": (design(1), paper, 16, 0.04),
        "Model 1, 20% missing, gap": (design(1), {**paper, "missing": "gap"}, 16, 0.2),
    }


def fit_variant(rng, name):
    process, settings, n_times, missing = variants()[name]
    states = process.simulate(n_times, rng=rng).states
    states = np.where(rng.random(states.shape) < missing, np.nan, states)
    return nf.LatticeAutologistic(**settings).fit(nf.Field(states, process.coords))


def coverage_row(name, term, row):
    return {
        "Design": name,
        "Term": term,
        "Truth": row.truth,
        "Mean, SE, SD": f"{row['mean']:.3f}, {row.mean_se:.3f}, {row.sd:.3f}",
        "Coverage": with_error(row.coverage, row.coverage_mcse),
    }


def beyond_the_paper(n, n_jobs):
    study = nf.replicate(fit_variant, n, scenarios={"name": list(variants())}, rng=7, n_jobs=n_jobs)
    summary = study.summary(lambda name: variants()[name][0].params)
    rows = [coverage_row(*key, row) for key, row in summary.iterrows()]
    note = (
        f"{n} replicates of the default method. The first three designs have 40 x 40 sites. States "
        'are missing completely at random, and `missing="gap"` is an approximation.'
    )
    return Table("Designs that the paper does not study", rows, note, errors_of(study))


def warns_of_trend(fit):
    return any("prevalences differ" in str(warning) for warning in fit.warnings)


@cache
def trend_designs():
    """Return, by name: the process, the settings of its fit, and its maps."""
    four, wide = cross(1, 1), nf.neighbors.ellipse(3, 3)
    spread = {"neighbors": four, "past_neighbors": four}
    absorbing, far = {**spread, "absorbing": True}, {"neighbors": wide, "past_neighbors": wide}

    def process(side, beta, spatial=0.0, past_effect=0.0, **terms):
        coords = np.argwhere(np.ones((side, side)))
        return nf.LatticeProcess(
            coords, beta=beta, spatial=spatial, past_effect=past_effect, **terms
        )

    rising = {"Intercept": -2.5, "time": 0.2}
    return {
        "None; 20 x 20": (process(20, [-1.6], 0.4, 0.2, temporal=0.5, **spread), spread, 16),
        "None; 28 neighbors": (process(20, [-1.8], 0.08, 0.03, temporal=1, **far), far, 8),
        "None; 8 x 8, 60 maps": (process(8, [-2.5], 0.3, 0.2, temporal=1, **spread), spread, 60),
        "None; absorbing, rare": (process(20, [-4.5], 0.3, 0.6, **absorbing), absorbing, 8),
        "Rising; 20 x 20": (process(20, rising, temporal=0.5, **spread), spread, 10),
        "Rising; 28 neighbors": (process(20, rising, temporal=0.5, **far), far, 10),
        "Rising; absorbing": (process(30, rising, **absorbing), absorbing, 6),
    }


def trend_once(rng, name):
    process, settings, n_times = trend_designs()[name]
    field = process.simulate(n_times, rng=rng)
    fit = nf.LatticeAutologistic(**settings).fit(field)
    found = {"Warns": warns_of_trend(fit)}
    if name.startswith("Rising"):
        mended = nf.LatticeAutologistic(**settings, covariates="C(time)").fit(field)
        spreads = fit.pvalues["past_neighbors"] < 0.05
        found["False spread"] = spreads
        found["False spread, no warning"] = spreads and not found["Warns"]
        found["False spread with `C(time)`"] = mended.pvalues["past_neighbors"] < 0.05
    return found


def trend_table(n, n_jobs):
    rows, failures = [], []
    for name in trend_designs():
        study = nf.replicate(trend_once, n, scenarios=[{"name": name}], rng=8, n_jobs=n_jobs)
        found = study.estimates
        shares = {key: with_error(flags.mean(), flags.sem()) for key, flags in found.items()}
        rows.append({"Shared trend; design": name} | shares)
        failures += errors_of(study)
        wrong = found["Warns" if name.startswith("None") else "False spread, no warning"].mean()
        if n >= 500 and wrong > 0.07:
            failures.append(f"{name}: {wrong:.1%} of the fits are misreported")
    note = (
        f"{n} replicates. Without a trend the sites do act on one another, and the model is right. "
        "With one, the logit rises by 0.2 a map and the sites are independent; false spread is a "
        "`past_neighbors` with a p-value below 0.05."
    )
    return Table("A shared trend, taken for spread", rows, note, failures)


@cache
def communities():
    """Return 1,000 nodes of mean degree 6 in five communities, and a process on them."""
    adjacency = nf.kernels.block_model([200] * 5, 0.024 * np.eye(5) + 0.0012, rng=0)
    age = np.random.default_rng(0).normal(size=1000)
    terms = {"beta": {"Intercept": -0.8, "age": 0.6}, "spatial": 0.35}
    process = nf.LatticeProcess(neighbors=adjacency, covariates={"age": age}, **terms)
    return nf.Graph(None, adjacency, {"age": age}), process


def graph_fit(rng):
    graph, process = communities()
    outcome = process.simulate(1, rng=rng).states[0]
    return nf.LatticeAutologistic(covariates="age").fit(graph.with_outcome(outcome))


@cache
def windy():
    """Return a process in which the three sites upwind act with weights that fall with distance."""
    coords = np.argwhere(np.ones((30, 30)))
    across, along = np.moveaxis(coords[:, None] - coords[None], -1, 0)
    wind = ((across == 0) & (along > 0) & (along <= 3)) / np.maximum(along, 1)
    settings = {"neighbors": cross(1, 1), "past_neighbors": sparse.csr_array(wind)}
    terms = {"beta": [-2.0], "spatial": 0.3, "temporal": 1.0, "past_effect": 0.6}
    return nf.LatticeProcess(coords, **settings, **terms), nf.LatticeAutologistic(**settings)


def wind_fit(rng):
    process, model = windy()
    return model.fit(process.simulate(6, rng=rng))


def given_graphs(n, n_jobs):
    designs = {
        "Wind; 30 x 30, 6 maps": (wind_fit, windy()[0]),
        "A graph of 1,000 nodes": (graph_fit, communities()[1]),
    }
    rows, failures = [], []
    for name, (fit, process) in designs.items():
        study = nf.replicate(fit, n, rng=9, n_jobs=n_jobs)
        rows += [coverage_row(name, *each) for each in study.summary(process.params).iterrows()]
        failures += errors_of(study)
    note = (
        f"{n} replicates. With wind, the three sites upwind act with weights 1, 1/2 and 1/3. The "
        "graph has five communities and a mean degree of 6."
    )
    return Table("Directed past neighbors, and a graph", rows, note, failures)


SURFACES = {  # maps, and the SD of single sites
    "Eight maps": (8, 0.0),
    "Eight maps; single sites differ too": (8, 0.7),
    "One map": (1, 0.0),
}


@cache
def on_soil(name):
    """Return a process with a covariate `soil`, and the settings that fit it."""
    settings, terms = {"neighbors": cross(1, 1)}, {"spatial": 0.5}
    if SURFACES[name][0] > 1:
        settings["past_neighbors"] = cross(1, 1)
        terms |= {"past_effect": 0.2, "temporal": 1.0}
    beta, coords = {"Intercept": -1.5, "soil": 1.0}, np.argwhere(np.ones((30, 30)))
    return nf.LatticeProcess(coords, beta=beta, **settings, **terms), settings


def surface_fit(rng, name):
    (process, settings), (n_times, single) = on_soil(name), SURFACES[name]
    smooth = ndimage.gaussian_filter(rng.normal(size=(60, 60)), 2.5)[15:45, 15:45].ravel()
    soil = 0.6 * np.sqrt(4 * np.pi) * 2.5 * smooth + single * rng.normal(size=900)
    field = process.simulate(n_times, covariates={"soil": soil}, rng=rng)
    return nf.LatticeAutologistic(**settings, surface=True).fit(field)


def surfaces(n, n_jobs):
    study = nf.replicate(surface_fit, n, scenarios={"name": list(SURFACES)}, rng=10, n_jobs=n_jobs)
    summary = study.summary(lambda name: on_soil(name)[0].params.drop("soil"))
    note = (
        f"{n} replicates of `surface=True` on 30 x 30 sites. Each has a new surface, of SD 0.6 and "
        "reach 2.5. Where single sites differ too, their SD is 0.7."
    )
    rows = [coverage_row(*key, row) for key, row in summary.iterrows()]
    return Table("A surface beside a coupling", rows, note, errors_of(study))


def degree_once(rng, effect):
    activity = np.array([2, 6, 18])
    chance = np.outer(activity, activity) / (300 * activity.sum())
    adjacency, age = nf.kernels.block_model([300] * 3, chance, rng), rng.normal(size=900)
    logit = effect * (adjacency.sum(axis=1) - 8) + 0.5 * age
    graph = nf.Graph(rng.random(900) < expit(logit), adjacency, {"age": age})
    model = nf.LatticeAutologistic(covariates="age")
    fit = model.fit(graph)
    found, advised = fit.pvalues["spatial"] <= 0.05, model.replace(**fit.advice).fit(graph)
    return {
        "False `spatial`": found,
        "With no warning of degree": found and "degree may" not in str(fit.warnings),
        "After the advice": advised.pvalues["spatial"] <= 0.05,
    }


def degree_table(n, n_jobs):
    rows, failures = [], []
    for effect in (0.03, 0.1):
        study = nf.replicate(degree_once, n, scenarios=[{"effect": effect}], rng=11, n_jobs=n_jobs)
        shares = {key: with_error(each.mean(), each.sem()) for key, each in study.estimates.items()}
        rows.append({"Log odds for each tie": effect} | shares)
        failures += errors_of(study)
    note = f"{n} replicates of 900 nodes, with mean degrees of 2, 6 and 18 and random neighbors."
    return Table("An effect of degree, taken for agreement", rows, note, failures)


def model_one(rng):
    return nf.LatticeAutologistic(neighbors=SHAPES[1]).fit(design(1).simulate(rng=rng))


def unmeasured_gradient(rng):
    terms = {"beta": {"Intercept": -2.35, "x": 0.1}, "spatial": 0.3, "temporal": 0.5}
    process = nf.LatticeProcess(design(1).coords, neighbors=SHAPES[1], **terms)
    return nf.LatticeAutologistic(neighbors=SHAPES[1]).fit(process.simulate(rng=rng))


def checks(quick, n_jobs):
    right = {"Model 1": model_one, "A graph of 1,000 nodes": graph_fit}
    wrong = {"A gradient across the rows that is not measured": unmeasured_gradient}
    note = (
        "The gradient raises the logit by 0.1 a row, on the 20 x 20 sites and 16 maps of Model 1."
    )
    return check_table(right, wrong, 200, quick, n_jobs, note)


def tables(quick, n_jobs):
    for model in (1, 2):
        yield estimation(model, 20 if quick else 2000, n_jobs)
    yield wrong_neighborhoods(3 if quick else 100, n_jobs)
    for model in (1, 2):
        yield choice(model, 2 if quick else 200, n_jobs)
    yield centerings(2 if quick else 20, n_jobs)
    for table in (beyond_the_paper, given_graphs, trend_table):
        yield table(5 if quick else 500, n_jobs)
    yield surfaces(2 if quick else 100, n_jobs)
    yield degree_table(5 if quick else 200, n_jobs)
    yield checks(quick, n_jobs)
