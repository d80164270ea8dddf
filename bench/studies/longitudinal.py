"""The three scenarios and Table 1 of Zhou et al. (2024), with the calibration of the rates."""

import warnings
from functools import cache, partial

import numpy as np
from scipy import linalg

import netfield as nf
from bench.report import Table, with_error

Model = nf.LongitudinalGlasso
PLAIN = Model(tau_bounds=(1e6, 1e6))  # a rate so fast that samples are independent
design = cache(nf.designs.longitudinal_glasso)

# The true and false positive rates of the plain and the longitudinal graphical lasso.
PUBLISHED = {
    (5, 0.0): ("0.489, 0.282", "0.603, 0.276"),
    (5, 0.5): ("0.508, 0.299", "0.617, 0.274"),
    (5, 1.0): ("0.480, 0.311", "0.591, 0.256"),
    (10, 0.0): ("0.545, 0.327", "0.690, 0.246"),
    (10, 0.5): ("0.551, 0.314", "0.671, 0.220"),
    (10, 1.0): ("0.476, 0.318", "0.586, 0.203"),
    (20, 0.0): ("0.631, 0.370", "0.722, 0.213"),
    (20, 0.5): ("0.576, 0.329", "0.732, 0.266"),
    (20, 1.0): ("0.534, 0.316", "0.696, 0.239"),
}


def simulate(process, rng, visits=10, **covariates):
    times = nf.designs.longitudinal_times(10, visits, rng)
    return process.simulate(times=times, covariates=covariates or None, rng=rng)


def homogeneous(rng, rates, tau):
    process = design(tau, rates=rates)
    return simulate(process, rng), process.precision


def two_communities(rng, rates, taus):
    times = nf.designs.longitudinal_times(rng=rng)
    halves = [design(tau, rates=rates, n_variables=40, graph=k) for k, tau in enumerate(taus)]
    first, second = (half.simulate(times=times, rng=rng) for half in halves)
    data = nf.Longitudinal(np.hstack([first.values, second.values]), first.subject, first.time)
    return data, linalg.block_diag(*(half.precision for half in halves))


def censored(rng, rates, quantile, chance):
    data, truth = homogeneous(rng, rates, 0.018)
    limit = np.quantile(data.values, quantile, axis=0)
    hit = (data.values < limit) & (rng.random(data.values.shape) < chance)
    return nf.Longitudinal(np.where(hit, limit, data.values), data.subject, data.time), truth


def area(path, truth):
    """Rank the pairs by the share of the path on which they are an edge."""
    return nf.edge_recovery(np.mean(np.not_equal(path, 0), axis=0), truth)["auc"]


def correlation_path(values):
    scaled = values / np.linalg.norm(values, axis=0)
    S = scaled.T @ scaled
    return S, np.abs(S - np.eye(len(S))).max() * np.geomspace(1, 0.1, 30)


def with_known_rates(data, tau):
    """Whiten by each sample's true rate, remove the mean, and solve the same path."""
    columns = np.column_stack([np.ones(len(data.time)), data.values])
    gaps = np.where(np.diff(data.subject) == 0, np.diff(data.time), np.inf)
    decay = np.exp(-np.broadcast_to(tau, len(columns))[1:] * gaps)[:, None]
    columns[1:] = (columns[1:] - decay * columns[:-1]) / np.sqrt(1 - decay**2)
    ones, values = columns[:, :1], columns[:, 1:]
    S, penalties = correlation_path(values - ones @ np.linalg.lstsq(ones, values, rcond=None)[0])
    return [each.precision for each in nf.kernels.glasso_path(S, penalties)]


def neighborhood_selection(data):
    """Join two variables if either's lasso selects the other (Meinshausen and Buhlmann 2006)."""
    from sklearn.linear_model import lasso_path

    values = (data.values - data.values.mean(axis=0)) / data.values.std(axis=0)
    p, penalties = values.shape[1], correlation_path(values)[1]
    path = np.zeros((len(penalties), p, p), dtype=bool)
    with warnings.catch_warnings(action="ignore"):
        for j in range(p):
            others = np.arange(p) != j
            path[:, j, others] = lasso_path(values[:, others], values[:, j], alphas=penalties)[1].T
    return path | path.transpose(0, 2, 1)


def calibration_replicate(rng, rates, tau):
    data, truth = homogeneous(rng, rates, tau)
    fit = Model(rates=rates).fit(data)
    lower, upper = fit.conf_int().iloc[0]
    known = with_known_rates(data, tau if rates == "shared" else data.to_frame()["true_tau"])
    return {
        "Estimate / truth": fit.process.tau / tau,
        "Coverage": lower < np.log(tau) < upper,
        "AUC": area(fit.precision_path(), truth),
        "AUC, rates known": area(known, truth),
    }


def scenario_replicate(rng, draw, rates):
    data, truth = draw(rng, rates)
    models = {
        "Default": Model(rates=rates),
        "Paper": Model(rates=rates, method="paper"),
        "Plain glasso": PLAIN,
    }
    areas = {name: area(model.fit(data).precision_path(), truth) for name, model in models.items()}
    return areas | {"Neighborhood": area(neighborhood_selection(data), truth)}


def selection_replicate(rng, visits, alpha):
    precision = design().precision
    process = nf.LongitudinalProcess(
        precision, np.exp(-4), rate_effects={"x1": -alpha, "x2": -alpha}
    )
    data = simulate(process, rng, visits, x1=rng.normal(size=10), x2=rng.permutation(10) % 2)
    default = Model(rate_covariates="x1 + x2")
    models = {
        "plain": PLAIN,
        "paper": Model(rate_covariates="x1 + x2", method="paper"),
        "default": default,
    }
    scores = {
        name: nf.edge_recovery(m.fit(data).precision.to_numpy(), precision)
        for name, m in models.items()
    }
    return {f"{name} {rate}": scores[name][rate] for name in models for rate in ("tpr", "fpr")}


def run(function, n, n_jobs, **settings):
    study = nf.replicate(partial(function, **settings), n, rng=0, n_jobs=n_jobs, progress=False)
    if len(study.failures):
        raise RuntimeError(f"{function.__name__} failed with {settings}:\n{study.failures}")
    return study.estimates


def cells(estimates):
    return {name: with_error(column.mean(), column.sem()) for name, column in estimates.items()}


def calibration(n, n_jobs):
    rows, failures = [], []
    for rates, tau in [("shared", 0.14), ("shared", 0.018), ("subject", 0.018)]:
        estimates = run(calibration_replicate, n, n_jobs, rates=rates, tau=tau)
        rows.append({"Rates": rates, "tau": tau, **cells(estimates)})
        ratio, coverage, auc, known = estimates.mean()
        checks = {
            "the mean tau is over 5% off": rates == "shared" and abs(ratio - 1) > 0.05,
            "the AUC is over 0.01 from that with known rates": abs(auc - known) > 0.01,
            "the coverage is off": abs(coverage - 0.95) > 3 * np.sqrt(0.95 * 0.05 / n),
        }
        failures += [f"{text} ({rates}, {tau})" for text, bad in checks.items() if bad and n >= 200]
    note = (
        f"{n} replicates of 80 variables, 10 subjects and about 10 samples each. Coverage is that "
        "of the 95% interval for the (mean) rate. AUC ranks the pairs by the share of the 30 "
        "penalties at which they are an edge."
    )
    return Table("The default's rates and networks", rows, note, failures)


def scenarios(n, n_jobs):
    rows = []
    for rates in ("shared", "subject"):
        settings = {f"1: tau {tau}": partial(homogeneous, tau=tau) for tau in (0.14, 0.018)}
        slow, others = (
            (0.018, (0.36, 0.049, 0.018)) if rates == "shared" else (0.036, (0.36, 0.14, 0.049))
        )
        for other in others:
            settings[f"2: tau {slow} and {other}"] = partial(two_communities, taus=(slow, other))
        for quantile in (0.1, 0.4):
            for chance in (0.3, 0.7):
                label = f"3: lowest {quantile:.0%} censored with chance {chance}"
                settings[label] = partial(censored, quantile=quantile, chance=chance)
        for label, draw in settings.items():
            estimates = run(scenario_replicate, n, n_jobs, draw=draw, rates=rates)
            rows.append({"Rates": rates, "Scenario": label, **cells(estimates)})
    note = (
        f"{n} replicates. The paper shows only curves, of rankings averaged over replicates; in "
        "each, the longitudinal method lies above the plain graphical lasso and neighborhood "
        "selection. The areas here are for single data sets."
    )
    return Table("Edge AUC in the paper's three scenarios", rows, note)


def selection(n, n_jobs):
    rows = []
    for (visits, alpha), (plain, longitudinal) in PUBLISHED.items():
        means = run(selection_replicate, n, n_jobs, visits=visits, alpha=alpha).mean()
        pair = {
            name: f"{means[f'{name} tpr']:.2f}, {means[f'{name} fpr']:.2f}"
            for name in ("plain", "paper", "default")
        }
        rows.append(
            {
                "Samples a subject": visits,
                "alpha": alpha,
                "Plain, published": plain,
                "Plain": pair["plain"],
                "Paper, published": longitudinal,
                "Paper": pair["paper"],
                "Default": pair["default"],
            }
        )
    note = (
        f"{n} replicates, with the binary covariate balanced. The paper gives neither its "
        "precision matrix nor penalties and bounds on tau: compare only the order of methods."
    )
    return Table("True and false positive rates at EBIC's choice (the paper's Table 1)", rows, note)


def tables(quick, n_jobs):
    yield calibration(10 if quick else 200, n_jobs)
    yield scenarios(2 if quick else 10, n_jobs)
    yield selection(2 if quick else 10, n_jobs)
