"""Tables 1 to 3 of Zhang et al., with the coverage of the intervals."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import binomtest

import netfield as nf
from bench.harness import data_dir
from bench.report import Table, with_error
from bench.studies.checks import check_table
from netfield.latent.region import paper_grid
from netfield.latent.roc import compare_rankings

MODEL = nf.LatentNetworkLogit(covariates="x1 + x2")
PAPER = nf.LatentNetworkLogit(covariates="x1 + x2", method="paper")
CASES = ["I", "II"]

PUBLISHED_REJECTIONS = {
    "I": {0: 0.048, 0.01: 0.116, 0.03: 0.802, 0.05: 0.996, 0.1: 1},
    "II": {0: 0.048, 0.01: 0.098, 0.03: 0.794, 0.05: 0.992, 0.1: 1},
}
# Bias and MSE in each of these settings.
SETTINGS = [(0.1, "I"), (0.1, "II"), (0.3, "I"), (0.3, "II")]
PUBLISHED_EM = {
    "delta": [(0.0035, 0.0013), (0.0022, 0.0003), (0.0031, 0.0098), (0.0011, 0.0005)],
    "Intercept": [(0.0034, 0.0178), (0.0043, 0.0046), (-0.018, 0.0425), (-0.0067, 0.0058)],
    "x1": [(-0.0059, 0.0289), (-0.0049, 0.0058), (-0.0224, 0.0392), (-0.0069, 0.0078)],
    "x2": [(-0.0017, 0.0235), (0.0043, 0.003), (0.0335, 0.0505), (0.0083, 0.0042)],
    "susceptibility[Intercept]": [
        (0.087, 0.1652),
        (0.0188, 0.2502),
        (-0.0302, 0.0527),
        (-0.0014, 0.0327),
    ],
    "susceptibility[x1]": [(0.0791, 0.319), (0.1645, 0.5752), (0.0075, 0.0985), (0.0094, 0.0427)],
    "susceptibility[x2]": [
        (-0.0604, 0.3102),
        (-0.1209, 0.3559),
        (0.0193, 0.1046),
        (-0.0169, 0.0245),
    ],
}
PUBLISHED_LOGISTIC = {
    "Intercept": [(-0.6432, 0.4182), (0.0158, 0.0092), (-0.9797, 0.9647), (0.0529, 0.0164)],
    "x1": [(-0.1353, 0.0302), (0.1022, 0.0162), (-0.2028, 0.0534), (0.3232, 0.1092)],
    "x2": [(0.1309, 0.0255), (-0.1028, 0.0135), (0.2063, 0.0525), (-0.3224, 0.1067)],
}

POWER_NOTE = (
    "The last two columns count the rejections that come with no such warning. "
    "Power is above the published values. "
    "These runs use gamma = (0, 1, -1), which reproduces the "
    "paper's Table 3, while its text states (0, -1, 1); Table 1 may rest on the stated one."
)
ESTIMATES_NOTE = (
    "Each cell of estimates gives the bias, and then the mean squared error (MSE). "
    "Coverage is that of `conf_int`: for the default, delta's interval is "
    "the profile's. The EM's columns leave out the runs that did not converge. At delta = 0.1 its"
    " unpenalized gamma has heavy tails, so its MSE depends on which runs are kept, and the paper"
    " does not say; the default's penalty removes those tails. In case I, delta's estimate is "
    "skewed upward, with more bias and MSE than published under both estimators; the cause of "
    "that gap is not known."
)
LOGISTIC_NOTE = (
    "Each cell gives the bias, and then the mean squared error. "
    "Ignoring the network biases the coefficients by the published amounts."
)
OVERALL_NOTE = (
    "Near delta = 0 the model is not regular: the profile interval can cover too seldom, and the "
    "fit warns. The warnings about degree and likeness are not counted here. The AUCs are in "
    "sample. The last is the paper's, whose prediction uses the posterior and so contains the "
    "outcome."
)


def draw(rng, case, delta):
    process = nf.designs.latent_network(delta)
    return process.simulate(nf.designs.latent_graph(case, rng=rng), rng=rng)


def share(flags):
    mean = np.mean(flags)
    return with_error(mean, np.sqrt(mean * (1 - mean) / len(flags)))


def off_target(flags, target):
    return binomtest(int(np.sum(flags)), len(flags), target).pvalue < 0.0027  # three errors


def run(function, n, n_jobs, **settings):
    """Return a row of numbers per replicate. Each setting has a seed of its own."""
    seed = list(repr(settings).encode())
    study = nf.replicate(
        function, n, scenarios=[settings], rng=np.random.default_rng(seed), n_jobs=n_jobs
    )
    if len(study.failures):
        raise RuntimeError(f"Replicates failed:\n{study.failures}")
    return study.estimates


def test_once(rng, case, delta):
    with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
        test = MODEL.test(draw(rng, case, delta), rng=rng)
    rejected = test.pvalue <= 0.05
    return {
        "rejected": rejected,
        "Without the warning of likeness": rejected and "Likeness" not in str(test.warnings),
        "Without that of degree either": rejected and "may explain" not in str(test.warnings),
    }


def rejection_table(n, n_jobs):
    rows, failures = [], []
    for case in CASES:
        for delta, published in PUBLISHED_REJECTIONS[case].items():
            found = run(test_once, n if delta else 2 * n, n_jobs, case=case, delta=delta)
            rejected = found.pop("rejected")
            rows.append(
                {"Case": case, "delta": delta, "Published": published, "Measured": share(rejected)}
                | {name: share(flags) for name, flags in found.items()}
            )
            if not delta and off_target(rejected, 0.05):
                failures.append(f"the size in case {case} is {share(rejected)}")
    note = (
        f"{2 * n:,} replicates at delta = 0 and {n} elsewhere, each with a new graph. " + POWER_NOTE
    )
    return Table("Rejections by the 5% test (the paper's Table 1)", rows, note, failures)


def fit_once(rng, case, delta, em=True):
    graph, truth = draw(rng, case, delta), nf.designs.latent_network(delta).params
    fit = MODEL.fit(graph)
    lower, upper = fit.profile_interval()
    doubts = [each for each in fit.warnings if not isinstance(each, nf.MisfitWarning)]
    numbers = {"profile": lower <= delta <= upper, "warned": bool(doubts)}
    numbers["Wald"] = abs(fit.params["delta"] - delta) <= 1.959964 * fit.bse["delta"]
    for label, result in {"default": fit, **({"EM": PAPER.fit(graph)} if em else {})}.items():
        error = result.params - truth
        numbers[f"{label} converged"] = result.converged
        numbers[f"{label} error"] = error
        numbers[f"{label} covers"] = result.conf_int().sub(truth, axis=0).pipe(covers_zero)
    if em:
        numbers["logistic error"] = (fit.logistic["estimate"] - truth).dropna()
        numbers["auc"] = pd.concat([fit.roc().auc, published_auc(fit, graph, rng)])
    return numbers


def covers_zero(bounds):
    return (bounds["lower"] <= 0) & (bounds["upper"] >= 0)


def published_auc(fit, graph, rng):
    """The paper's (4.3): predict with a susceptibility that is drawn from the posterior."""
    alone, swayed, _ = fit.process._logits(graph)
    leaky = expit(np.where(rng.random(graph.n_nodes) < fit.posterior(), swayed, alone))
    return compare_rankings(graph.outcome, {"posterior": leaky}).auc


def bias_and_mse(errors):
    return f"{errors.mean():.4f}, {(errors**2).mean():.4f}"


def estimation_tables(n, n_jobs):
    estimates, logistic, overall, failures = [], [], [], []
    for k, (delta, case) in enumerate(SETTINGS):
        found, labels = (
            run(fit_once, n, n_jobs, case=case, delta=delta),
            {"Case": case, "delta": delta},
        )
        em = found[found["EM converged"] == 1]
        for name, published in PUBLISHED_EM.items():
            estimates.append(
                labels
                | {
                    "Parameter": f"`{name}`",
                    "Published": "{:.4f}, {:.4f}".format(*published[k]),
                    "Paper's EM": bias_and_mse(em[f"EM error[{name}]"]),
                    "Default": bias_and_mse(found[f"default error[{name}]"]),
                    "Coverage, EM": f"{em[f'EM covers[{name}]'].mean():.3f}",
                    "Coverage, default": f"{found[f'default covers[{name}]'].mean():.3f}",
                }
            )
            covers = found[f"default covers[{name}]"]
            if covers.mean() < 0.95 and off_target(covers, 0.95):
                failures.append(f"{name} is covered in {share(covers)} (case {case}, {delta})")
        for name, published in PUBLISHED_LOGISTIC.items():
            logistic.append(
                labels
                | {
                    "Parameter": f"`{name}`",
                    "Published": "{:.4f}, {:.4f}".format(*published[k]),
                    "Measured": bias_and_mse(found[f"logistic error[{name}]"]),
                }
            )
        overall.append(
            labels | delta_cells(found) | {"EM converged": len(em) / n} | auc_cells(found)
        )
    for delta in (0, 0.01, 0.03):
        found = run(fit_once, n // 2, n_jobs, case="I", delta=delta, em=False)
        overall.append({"Case": "I", "delta": delta} | delta_cells(found))

    note = (
        f"{n} replicates, so a coverage has an error of {np.sqrt(0.0475 / n):.3f}. "
        + ESTIMATES_NOTE
    )
    yield Table("Bias, MSE and coverage (the paper's Table 2)", estimates, note, failures)
    note = LOGISTIC_NOTE
    yield Table("Bias and MSE of plain logistic regression (the paper's Table 3)", logistic, note)
    note = f"The rows with delta below 0.1 have {n // 2} replicates. " + OVERALL_NOTE
    yield Table("Intervals for delta, warnings and prediction", overall, note)


def delta_cells(found):
    return {
        "Profile covers": share(found["profile"]),
        "Wald covers": share(found["Wald"]),
        "Warned": found["warned"].mean(),
        "Converged": found["default converged"].mean(),
    }


def auc_cells(found):
    columns = {"AUC": "latent", "AUC, logistic": "logistic", "AUC, posterior": "posterior"}
    return {title: found[f"auc[{name}]"].mean() for title, name in columns.items()}


@cache
def citeseer():
    """Return the graph, and the plain logistic regression on it as a process."""
    files = data_dir() / "citeseer_nodes.csv", data_dir() / "citeseer_edges.csv"
    graph = nf.Graph.from_tables(*files, node="paper", outcome="is_ai")
    return graph, nf.LatentNetworkProcess([-2.5526, 0.3986, -0.3582], delta=0)


def rare_once(rng, published):
    graph, null = citeseer()
    grid = paper_grid(3)[::7] if published else None
    model = nf.LatentNetworkLogit(covariates="pc1 + pc2")
    with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
        return {"pvalue": model.test(null.simulate(graph, rng=rng), 199, rng, grid=grid).pvalue}


def rare_outcome_table(n, n_jobs):
    rows, failures = [], []
    for label, published in {"Default": False, "Normal multipliers on [-5, 5]³": True}.items():
        pvalues = run(rare_once, n, n_jobs, published=published)["pvalue"]
        rows.append(
            {"Test": label, "At 5%": share(pvalues <= 0.05), "At 1%": share(pvalues <= 0.01)}
        )
        if not published and np.mean(pvalues <= 0.05) > 0.05 and off_target(pvalues <= 0.05, 0.05):
            failures.append(f"the size on CiteSeer is {rows[-1]['At 5%']}")
    note = (
        f"{n} outcomes drawn without any influence on the CiteSeer graph (LINQS collection), where "
        "7.5% of the outcomes are 1 and a few nodes are hubs. The second row takes every seventh "
        "point of the 11 x 11 x 11 grid."
    )
    return Table("Size of the test with a rare outcome", rows, note, failures)


@cache
def uneven_graph():
    """Return 1,000 nodes in five classes, whose mean degrees run from 2 to 20."""
    activity = np.array([2, 4, 6, 10, 20])
    chance = np.outer(activity, activity) / (200 * activity.sum())
    return nf.kernels.block_model([200] * 5, chance, rng=0)


DEGREE_EFFECTS = {
    "Linear in degree": lambda degree, x: 0.1 * (degree - 8),
    "Logarithm of degree": lambda degree, x: np.log1p(degree) - 2,
    "Degree times a covariate": lambda degree, x: 0.1 * degree * (x[:, 0] > 2) - 0.4,
    "Linear in degree, with a rare outcome": lambda degree, x: 0.1 * (degree - 8) - 2.5,
}


def names_degree(result):
    return any("degree" in str(warning) for warning in result.warnings)


def degree_once(rng, design):
    if design in DEGREE_EFFECTS:
        adjacency, x = uneven_graph(), rng.normal(2, 1, (1000, 2))
        logit = DEGREE_EFFECTS[design](adjacency.sum(axis=1), x) + (x - 2) @ [0.5, 0.3]
        graph = nf.Graph(rng.random(1000) < expit(logit), adjacency, x)
    else:
        graph = draw(rng, design, 0.1)
    with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
        test, fit = MODEL.test(graph, 199, rng), MODEL.fit(graph)
    lower, upper = fit.profile_interval()
    return {
        "Test rejects": test.pvalue <= 0.05,
        "Given degree": test.pvalue_given_degree <= 0.05,
        "Rejects with no warning": test.pvalue <= 0.05 and not names_degree(test),
        "Fit excludes 0 with no warning": not (lower <= 0 <= upper or names_degree(fit)),
    }


def degree_table(n, n_jobs):
    rows, failures = [], []
    for design in [*DEGREE_EFFECTS, *CASES]:
        is_null = design in DEGREE_EFFECTS
        found = run(degree_once, n if is_null else n // 5, n_jobs, design=design)
        label = design if is_null else f"The paper's case {design}, delta = 0.1"
        rows.append({"Outcome": label} | {name: share(found[name]) for name in found})
        if is_null and n >= 500 and found["Rejects with no warning"].mean() > 0.07:
            failures.append(f"{design}: {rows[-1]['Rejects with no warning']} reject in silence")
    note = (
        "In the first four rows the neighbors are random and have no influence: 1,000 nodes with "
        f"mean degrees from 2 to 20, two covariates of mean 2, and {n:,} replicates. In the last "
        f"two, of {n // 5} replicates, the influence is real. In case I most of the variation in "
        "the neighbor sums comes from degree, so the warning often appears there too."
    )
    return Table("An effect of degree, taken for influence", rows, note, failures)


def right_model(rng, case):
    return MODEL.fit(draw(rng, case, 0.1))


def contagious(rng):
    graph = nf.designs.latent_graph("II", rng=rng)
    process = nf.LatticeProcess(
        neighbors=graph.adjacency,
        beta=[0.5, -1.0, 1.0],
        spatial=0.2,
    )
    drawn = process.simulate(1, covariates=graph.covariates, sampler="gibbs", sweeps=30, rng=rng)
    return MODEL.fit(graph.with_outcome(drawn.states[0]))


def checks(quick, n_jobs):
    right = {f"The paper's case {case}": partial(right_model, case=case) for case in CASES}
    wrong = {"Case II, with outcomes that follow neighbors' outcomes": contagious}
    note = "The right models have delta = 0.1. In the wrong one `spatial` is 0.2 and delta is 0."
    return check_table(right, wrong, 200, quick, n_jobs, note)


def tables(quick, n_jobs):
    n = 10 if quick else 500
    yield rejection_table(n, n_jobs)
    yield from estimation_tables(n, n_jobs)
    if data_dir():
        yield rare_outcome_table(n, n_jobs)
    yield degree_table(n, n_jobs)
    yield checks(quick, n_jobs)
