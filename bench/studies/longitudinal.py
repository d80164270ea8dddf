"""The three scenarios and Table 1 of Zhou et al. (2024), and the calibration of every interval."""

import warnings
from functools import partial

import numpy as np

import netfield as nf
from bench.report import Table
from bench.studies import longitudinal_real
from bench.studies.checks import check_table
from bench.studies.longitudinal_data import (
    PLAIN,
    Model,
    cells,
    censored,
    community,
    counts,
    design,
    heavy_tailed,
    hide,
    homogeneous,
    run,
    shares,
    simulate,
    two_communities,
    unmarked,
)
from bench.studies.longitudinal_levels import levels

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
    fits = {"Default": Model(rates=rates).fit(data), "Plain glasso": PLAIN.fit(unmarked(data))}
    return {name: area(fit.precision_path(), truth) for name, fit in fits.items()}


def slow_scenario_replicate(rng, draw, rates):
    data, truth = draw(rng, rates)
    paper = Model(rates=rates, method="paper").fit(data).precision_path()
    return {"Paper": area(paper, truth), "Neighborhood": area(neighborhood_selection(data), truth)}


def edge_replicate(rng, draw, model):
    data, truth = draw(rng)
    fit = model.fit(data)
    pairs, scale = fit.edges(all_pairs=True), truth.diagonal() ** -0.5
    true = (-truth * np.outer(scale, scale))[pairs["source"], pairs["target"]]
    is_edge, selected, passed = true != 0, pairs["estimate"] != 0, pairs["fdr"] <= 0.05
    covered = (pairs["lower"] < true) & (true < pairs["upper"])

    def false_share(found):
        return np.sum(found & ~is_edge) / max(found.sum(), 1)

    return {
        "False, selected": false_share(selected),
        "False, reported": false_share(selected & passed),
        "False, all pairs": false_share(passed),
        "True edges reported": np.mean((selected & passed)[is_edge]),
        "Coverage, no edge": covered[~is_edge].mean(),
        "Coverage, edges": covered[is_edge].mean(),
        "Debiased / truth": pairs["debiased"] @ true / (true @ true),
    }


def zeros_replicate(rng, zeros):
    data, truth = counts(rng, zeros, kind="clr")
    models = {
        "Censored": Model(),
        "Replaced": Model(zeros="replace"),
        "Not compositional": Model(compositional=False),
        "Plain glasso": Model(compositional=False, tau_bounds=PLAIN.tau_bounds),
    }
    result = {}
    for name, model in models.items():
        fit = model.fit(data)
        result[f"{name}: AUC"] = area(fit.precision_path(), truth)
        result[f"{name}: rate / truth"] = np.nan if name == "Plain glasso" else fit.tau / 0.14
    return result


def parameter_replicate(rng, subjects, tau, nugget=0.0, **hidden):
    """Fit a trend and a difference between two arms, both of which are there."""
    mean = {"Intercept": 1.0, "time": 0.05, "arm": 0.5}
    process = nf.LongitudinalProcess(
        design(n_variables=20).precision, tau, nugget=nugget, mean=mean
    )
    data = simulate(process, rng, subjects=subjects, arm=np.arange(subjects) % 2)
    model = Model(rates=process.rates, nugget=nugget > 0, covariates="time + arm", penalty=0.3)
    data = hide(data, rng, **hidden)
    fit = model.fit(data)
    bounds, table = fit.conf_int().dropna(), fit.mean_table()
    truth, means = process.params[bounds.index], process.mean.stack()[table.index]
    covered = ((table["lower"] < means) & (means < table["upper"])).groupby("term").mean()
    return {
        "Rates and nuggets": np.mean((bounds["lower"] < truth) & (truth < bounds["upper"])),
        **covered[list(mean)],
        "Warns of unequal rates": any(
            isinstance(doubt, nf.MisfitWarning)
            for doubt in Model(covariates="time + arm", penalty=1.0).fit(data).warnings
        ),
    }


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


def edges(n, n_jobs):
    def gaps(rng):
        data, truth = community(rng)
        return hide(data, rng, missing=0.3), truth

    lowest = partial(censored, rates="shared", quantile=0.4, chance=0.7)
    designs = {
        "The paper's": homogeneous,
        "The paper's, 40 subjects": partial(homogeneous, subjects=40),
        "The paper's, each subject its own rate": partial(homogeneous, rates="subject"),
        "The paper's, rates of 0.018 and 0.36": partial(
            two_communities, rates="shared", taus=(0.018, 0.36)
        ),
        "The paper's, t shocks with 5 degrees": heavy_tailed,
        "The paper's, t shocks with 3 degrees": partial(heavy_tailed, freedom=3),
        "The paper's, lowest 40% censored with chance 0.7": lowest,
        "30 variables, 30% of cells missing": gaps,
        "30 taxa, few zeros": partial(counts, zeros="few"),
        "30 taxa, 40% zeros": partial(counts, zeros="many"),
        "30 taxa, 40% zeros, 160 subjects": partial(counts, zeros="many", subjects=160),
    }
    rows, failures = [], []
    for name, draw in designs.items():
        found = run(edge_replicate, n, n_jobs, draw=draw, model=Model())
        rows.append({"Design": name, **cells(found)})
        checks = {
            "over 7% of reported edges are false": found["False, reported"].mean() > 0.07,
            "under 90% of true edges are reported": "few zeros" in name
            and found["True edges reported"].mean() < 0.9,
        }
        failures += [f"{text} ({name})" for text, bad in checks.items() if bad and n >= 100]
    note = (
        f"{n} replicates, all fitted with the default settings. An edge "
        "is reported if it is selected and has an FDR of at most 0.05. The first three columns "
        "give the share that is false among the selected edges, among the reported ones, and among "
        "all pairs with such an FDR. The paper's design has 80 variables, 347 edges, 10 subjects "
        "and about 10 samples each. The 30 taxa have 23 edges of size 0.35, and 40 such subjects; "
        "their counts are multinomial, at depths that vary. Coverage is that of the 95% intervals, "
        "and the last column regresses the debiased partial correlations on the true ones."
    )
    return Table("Edges at a false discovery rate of 0.05", rows, note, failures)


def zeros(n, n_jobs):
    rows = []
    for label, many in (("few", "few"), ("40%", "many")):
        found = run(zeros_replicate, n, n_jobs, zeros=many).dropna(axis=1)
        for name, text in cells(found).items():
            model, measure = name.split(": ")
            if measure == "AUC":
                rows.append({"Zeros": label, "Fit": model})
            rows[-1][measure] = text
    note = (
        f"{n} replicates of the 30 taxa, as centered log-ratios. Censored is the default, and "
        'replaced is `zeros="replace"`. The other two have `compositional=False`.'
    )
    return Table("Zeros in counts", rows, note)


def parameters(n, n_jobs):
    own = np.geomspace(0.05, 0.5, 20)
    designs = {
        "One rate": {"subjects": 10, "tau": 0.14},
        "One rate, 40 subjects": {"subjects": 40, "tau": 0.14},
        "The same, 30% missing": {"subjects": 40, "tau": 0.14, "missing": 0.3},
        "The same, lowest 40% censored": {"subjects": 40, "tau": 0.14, "quantile": 0.4},
        "Rates from 0.05 to 0.5": {"subjects": 10, "tau": own},
        "The same, 40 subjects": {"subjects": 40, "tau": own},
        "The same, with nuggets of 0.2": {"subjects": 40, "tau": own, "nugget": 0.2},
    }
    rows = [
        {"Design": name, **cells(run(parameter_replicate, n, n_jobs, **settings))}
        for name, settings in designs.items()
    ]
    note = (
        f"{n} replicates of 20 variables, with 10 subjects unless more are named. The mean has a "
        "trend and a difference between two arms. An estimate on a bound has no interval, and is "
        "left out. The last column is the share of fits with one rate that raise a `MisfitWarning`."
    )
    return Table("Coverage of the 95% intervals of the rates and the mean", rows, note)


def scenario_designs():
    for rates in ("shared", "subject"):
        draws = {f"1: tau {tau}": partial(homogeneous, tau=tau) for tau in (0.14, 0.018)}
        slow, others = (
            (0.018, (0.36, 0.049, 0.018)) if rates == "shared" else (0.036, (0.36, 0.14, 0.049))
        )
        for other in others:
            draws[f"2: tau {slow} and {other}"] = partial(two_communities, taus=(slow, other))
        for quantile in (0.1, 0.4):
            for chance in (0.3, 0.7):
                label = f"3: lowest {quantile:.0%} censored with chance {chance}"
                draws[label] = partial(censored, quantile=quantile, chance=chance)
        yield from ((rates, label, draw) for label, draw in draws.items())


def scenarios(n, n_jobs):
    rows, failures = [], []
    for rates, label, draw in scenario_designs():
        found = run(scenario_replicate, n, n_jobs, draw=draw, rates=rates)
        rows.append({"Rates": rates, "Scenario": label, **cells(found)})
        default, plain = found.mean()
        if n >= 100 and (default <= plain or default < 0.7):
            failures.append(f"the AUC is under 0.70 or the plain glasso's ({rates}, {label})")
    note = f"{n} replicates. Only the default is told which cells are censored."
    return Table("Edge AUC in the paper's three scenarios", rows, note, failures)


def published_scenarios(n, n_jobs):
    rows = []
    for rates, label, draw in scenario_designs():
        found = run(slow_scenario_replicate, n, n_jobs, draw=draw, rates=rates)
        rows.append({"Rates": rates, "Scenario": label, **cells(found)})
    note = (
        f"{n} replicates. The paper shows only curves, of rankings averaged over replicates; in "
        "each, the longitudinal method lies above the plain graphical lasso and neighborhood "
        "selection. The areas here are for single data sets."
    )
    return Table("The same for the paper's method, and for neighborhood selection", rows, note)


def checks(n, quick, n_jobs):
    def fitted(draw, **settings):
        return lambda rng: Model(**settings).fit(draw(rng)[0])

    lowest = partial(censored, rates="shared", quantile=0.4, chance=0.7)
    right = {
        "The paper's design": fitted(homogeneous),
        "Lowest 40% censored with chance 0.7": fitted(lowest),
        "30 taxa, exact shares": fitted(shares),
        "30 taxa, multinomial counts with few zeros": fitted(partial(counts, zeros="few")),
    }
    wrong = {
        "Rates of 0.018 and 0.36": fitted(
            partial(two_communities, rates="shared", taus=(0.018, 0.36))
        ),
        "Each subject its own rate": fitted(partial(homogeneous, rates="subject")),
        "t shocks with 3 degrees": fitted(partial(heavy_tailed, freedom=3)),
    }
    note = (
        "Every fit has the default settings. The model leaves out the sampling noise of counts, so "
        "it is only nearly right for them; at most 7% of their checks should fail."
    )
    yield check_table(right, wrong, n, quick, n_jobs, note)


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
        f"{n} replicates, with the binary covariate balanced. Each cell gives the true positive "
        "rate and then the false positive rate. The paper gives neither its "
        "precision matrix nor penalties and bounds on tau: compare only the order of methods."
    )
    return Table("True and false positive rates at EBIC's choice (the paper's Table 1)", rows, note)


def tables(quick, n_jobs):
    yield edges(2 if quick else 100, n_jobs)
    yield levels(2 if quick else 100, n_jobs)
    yield zeros(2 if quick else 100, n_jobs)
    yield from longitudinal_real.tables(quick, n_jobs)
    yield calibration(10 if quick else 200, n_jobs)
    yield parameters(2 if quick else 100, n_jobs)
    yield from checks(100, quick, n_jobs)
    yield scenarios(2 if quick else 100, n_jobs)
    yield published_scenarios(2 if quick else 10, n_jobs)
    yield selection(2 if quick else 10, n_jobs)
