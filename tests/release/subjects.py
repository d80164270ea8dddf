"""What the recorder looks at, as expressions. The tables in ``inputs`` are simulated."""

_COVARIATES = "covariates='x + arm'"

# One of each kind of object that users hold. Every public member of each is recorded.
OBJECTS = {
    "table": "nf.read_table(inputs / 'visits.csv')",
    "panel": "nf.Panel.from_wide(table, subject='subject', time='time', "
    "sites=['wrist', 'knee', 'hip'])",
    "field": "nf.Field.from_wide(inputs / 'maps.csv', coords=['row', 'vine'], "
    "times=range(2001, 2007))",
    "graph": "nf.Graph.from_tables(inputs / 'nodes.csv', inputs / 'edges.csv', node='node', "
    "outcome='ill')",
    "ratios": "nf.microbiome.log_ratio(counts, reference='Steady')",
    "cross": "nf.neighbors.cross(1, 1)",
    "autologistic": f"nf.AutologisticNetwork({_COVARIATES})",
    "hidden_markov": f"nf.HiddenMarkovNetwork({_COVARIATES})",
    "lattice": f"nf.LatticeAutologistic({_COVARIATES}, past_neighbors=cross)",
    "latent": f"nf.LatentNetworkLogit({_COVARIATES})",
    "longitudinal": f"nf.LongitudinalGlasso({_COVARIATES}, nugget=True, subsamples=4)",
    "autologistic_fit": "autologistic.fit(onsets, rng=0)",
    "hidden_markov_fit": "hidden_markov.fit(panel, rng=0)",
    "lattice_fit": "lattice.fit(field)",
    "latent_fit": "latent.fit(graph)",
    "longitudinal_fit": "longitudinal.fit(ratios, rng=0)",
    "autologistic_process": "autologistic_fit.process",
    "hidden_markov_process": "hidden_markov_fit.process",
    "lattice_process": "lattice_fit.process",
    "latent_process": "latent_fit.process",
    "longitudinal_process": "longitudinal_fit.process",
    "summary": "lattice_fit.summary()",
    "wald_test": "lattice_fit.wald_test('x')",
    "law": "nf.designs.autologistic().transition([1, 0, 0, 0, 0, 0, 0, 0])",
    "search": "lattice.search(field, [cross, nf.neighbors.box(1, 1)], [cross])",
    "score_test": "latent.test(graph, 99, rng=0)",
    "roc": "latent_fit.roc()",
    "tree_test": "nf.microbiome.tree_test(longitudinal_fit, '((A,B),(C,(D,E)));', rng=0)",
    "glasso": "nf.kernels.glasso([[1, 0.5], [0.5, 1]], 0.1)",
    "lasso_path": "nf.kernels.lasso_path([[0.0], [1], [2], [3]], [0, 1, 0, 1], 0.1)",
    "study": "nf.replicate(lambda rng, n: rng.random(n), 3, scenarios={'n': [1, 2]}, rng=0)",
    "check": "autologistic_fit.check(draws=39, rng=0)",
    "comparison": "nf.compare(nf.AutologisticNetwork(), onsets, 'arm', 0, permutations=19)",
}

# Further objects of those kinds.
VARIANTS = {
    "onsets": "panel.absorbing()",
    "one_map": "nf.Field.from_wide(inputs / 'maps.csv', coords=['row', 'vine'], times=[2006])",
    "cumulative": "nf.Field(np.fmax.accumulate(field.states[:4]), field.coords)",
    "weighted": "nf.Graph.from_tables(inputs / 'nodes.csv', inputs / 'edges.csv', node='node', "
    "outcome='ill', weight='weight', directed=True)",
    "counts": "nf.Longitudinal.from_wide(inputs / 'counts.csv', subject='subject', time='time', "
    "variables=[*'ABCDE', 'Steady'])",
    "lagged_fit": "nf.AutologisticNetwork(lagged=True, penalty='bic').fit(onsets)",
    "site_errors_fit": "nf.HiddenMarkovNetwork(error_rates='site', initial='regression', "
    "initial_covariates='x', penalty=0.01).fit(panel, rng=0)",
    "viterbi_fit": "nf.HiddenMarkovNetwork(method='paper', penalty=0.005).fit(panel, rng=0)",
    "classes_fit": "nf.LatticeAutologistic(neighbors={'along': nf.neighbors.cross(0, 1), "
    "'across': nf.neighbors.cross(1, 0)}, lags=2).fit(field)",
    "rates_fit": "nf.LongitudinalGlasso(rate_covariates='arm', penalty='cv').fit(ratios, rng=0)",
    "stars_fit": "nf.LongitudinalGlasso(penalty='stars', subsamples=4).fit(ratios, rng=0)",
    "by_site_fit": "nf.AutologisticNetwork(site_covariates='arm', penalty='bic').fit(onsets)",
    "frailty_fit": "nf.HiddenMarkovNetwork(time='continuous', frailty=True, penalty=0.01, "
    "tolerance=0.5).fit(panel, rng=0)",
    "on_graph_fit": "nf.LatticeAutologistic(covariates='x').fit(graph)",
    "own_rates_fit": "nf.LongitudinalGlasso(rates='variable', penalty=0.1).fit(ratios)",
}

# A method that takes **options, and the one that receives them.
FORWARDED = {"lattice_fit.forecast": "lattice_process.forecast"}

_FITS = [name for name in OBJECTS | VARIANTS if name.endswith("_fit")]
_NETWORKS = ["autologistic_fit", "hidden_markov_fit", "longitudinal_fit"]
_PATIENT = "{'x': 0, 'arm': 'a'}"

TABLES = [
    *(f"{fit}.{part}" for fit in _FITS for part in ("params", "process.params")),
    *(f"{fit}.conf_int()" for fit in _FITS if fit in OBJECTS),
    *(f"{fit}.{part}" for fit in _NETWORKS for part in ("edges()", "path", "to_networkx()")),
    *(f"{data}.to_frame()" for data in ("panel", "field", "ratios")),
    *(f"{fit}.path" for fit in ("lagged_fit", "rates_fit", "stars_fit")),
    *(f"study.{part}" for part in ("estimates", "bse", "failures", "warnings", "summary()")),
    *(f"longitudinal_fit.{part}" for part in ("precision", "partial_correlations", "mean")),
    *(f"{fit}.predict()" for fit in _NETWORKS),
    "check.table",
    "comparison.edges()",
    "comparison.fits",
    "nf.cross_validate(nf.AutologisticNetwork(penalty=0.01), onsets, folds=2, rng=0)",
    "autologistic_fit.baselines",
    "longitudinal_fit.edges(all_pairs=True)",
    "longitudinal_fit.mean_table()",
    "own_rates_fit.tau",
    "table.to_pandas()",
    "graph.covariates",
    "lagged_fit.edges()",
    "law.marginals",
    "law.top()",
    f"autologistic_fit.penalized.forecast([1, 0, 0], 2, {_PATIENT})",
    f"autologistic_fit.penalized.progression_path([1, 0, 0], {_PATIENT})",
    "hidden_markov_fit.monte_carlo_error",
    "hidden_markov_fit.initial_params",
    "hidden_markov_fit.initial_params.index",
    "site_errors_fit.initial_params.index",
    "lattice_fit.maxima",
    "lattice_fit.curves()",
    "lattice_fit.bootstrap(5, rng=0).replicates",
    "search.table",
    "latent_fit.logistic",
    "latent_fit.logistic.index",
    "score_test.peak",
    "roc.auc",
    "roc.table",
    "longitudinal_fit.mean.index",
    "longitudinal_fit.communities()",
    "longitudinal_process.mean",
    "nf.LongitudinalProcess(np.eye(2), 0.1, rates='subject').simulate(3, rng=0).to_frame()",
    "nf.edge_recovery([[0, 1, 0], [1, 0, 0], [0, 0, 0]], [[0, 1, 0], [1, 0, 1], [0, 1, 0]])",
]

# Calls, and the words that each takes in place of {}.
_CRITERIA = ["auto", "cv", "cv-1se", "bic", "ebic"]
CHOICES = {
    "nf.AutologisticNetwork(penalty={})": [*_CRITERIA, "gcv"],
    "nf.HiddenMarkovNetwork(penalty={})": [*_CRITERIA, "gcv"],
    "nf.AutologisticNetwork(baselines={})": ["site", "shared"],
    "nf.HiddenMarkovNetwork(time={})": ["auto", "steps", "continuous"],
    "nf.HiddenMarkovNetwork(initial={})": ["proportions", "constant"],
    "nf.HiddenMarkovNetwork(error_rates={})": ["shared", "site"],
    "nf.LatticeAutologistic(method={})": ["corrected", "paper"],
    "nf.LatticeAutologistic(centering={})": ["two-step", "one-step", "none", "half"],
    "nf.LatticeAutologistic(missing={})": ["drop", "gap"],
    "nf.LatentNetworkLogit(aggregate={})": ["sum", "mean"],
    "nf.LongitudinalGlasso(penalty={})": [*_CRITERIA, "stars"],
    "nf.LongitudinalGlasso(rates={})": ["shared", "subject", "variable"],
    "nf.LongitudinalGlasso(compositional={})": ["auto"],
    "nf.LongitudinalGlasso(zeros={})": ["auto", "replace", "censor"],
    "nf.Longitudinal([[1, 2], [3, 5]], [1, 1], [0, 1], duplicates={})": ["keep", "mean"],
    "nf.designs.lattice(side=4).simulate(2, sampler={}, rng=0)": ["perfect", "gibbs", "pgs"],
    "classes_fit.forecast(covariates=None, draws=5, sampler={}, sweeps=5, max_sweeps=4096, rng=0, "
    "n_jobs=1, progress=False)": ["perfect", "gibbs"],
    "nf.microbiome.log_ratio(counts, kind={})": ["alr", "clr"],
    "latent.test(graph, 99, rng=0, resampling={})": ["auto", "multipliers", "outcomes"],
    "autologistic_fit.plot(kind={})": ["network", "heatmap", "path"],
    "autologistic_fit.plot(effect={})": ["eta0", "eta1"],
    "hidden_markov_fit.plot(kind={})": ["network", "heatmap", "path"],
    "hidden_markov_fit.plot(kind={}, subject='3')": ["states"],
    "longitudinal_fit.plot(kind={})": ["network", "heatmap", "path", "communities"],
}


def _paper(model, parts, *cases):
    return {
        f"nf.{model}(method='paper', {settings}).fit({data}, rng=0)": ["params", *parts]
        for data, settings in cases
    }


_LASSO = ["bse", "penalty", "penalized.params"]
PAPER_RESULTS = {
    **_paper(
        "AutologisticNetwork",
        _LASSO,
        ("onsets", _COVARIATES),
        ("onsets", f"{_COVARIATES}, penalty=0.01, nonnegative=True"),
        ("onsets", "penalty='bic', network=[('wrist', 'knee'), ('knee', 'hip')]"),
        ("onsets", "covariates='x', penalty=0, lagged=True"),
    ),
    **_paper(
        "HiddenMarkovNetwork",
        _LASSO,
        ("panel", _COVARIATES),
        ("panel", f"{_COVARIATES}, penalty=0.005, nonnegative=True"),
        ("panel", "penalty='bic', false_positive=0.04, false_negative=0.06, initial=0.2"),
        ("panel", "penalty=0.005, error_rates='site', initial='proportions'"),
    ),
    **_paper(
        "LatticeAutologistic",
        ["bse", "log_pseudolikelihood", "n_cells"],
        ("field", f"{_COVARIATES}, past_neighbors=cross"),
        ("field", "neighbors=nf.neighbors.ellipse(1, 2), centering='one-step', missing='gap'"),
        (
            "field",
            "neighbors={'near': nf.neighbors.cross(0, 1), 'far': nf.neighbors.cross(2, 0)}, lags=2",
        ),
        ("field", "covariates='x', centering='none'"),
        ("field", "covariates='x', centering='half'"),
        ("one_map", "covariates='x'"),
        ("cumulative", "past_neighbors=cross, absorbing=True"),
    ),
    **_paper(
        "LatentNetworkLogit",
        ["bse", "loglik", "predict().iloc[-5:]", "posterior().iloc[-5:]"],
        ("graph", "covariates='x'"),
        ("graph", f"{_COVARIATES}, susceptibility='x'"),
        ("weighted", "covariates='x', susceptibility='1', aggregate='mean'"),
    ),
    f"nf.LatentNetworkLogit(method='paper', {_COVARIATES}).test(graph, 99, rng=0)": ["statistic"],
    **_paper(
        "LongitudinalGlasso",
        ["penalty", "tau", "precision", "mean"],
        ("ratios", _COVARIATES),
        ("ratios", "penalty=0.1, nugget=True"),
        ("ratios", "penalty=0.1, rates='subject'"),
        ("ratios", "penalty=0.05, rate_covariates='arm', refit=True"),
        ("ratios", "penalty=0, network=[('A', 'B'), ('B', 'C')], power=0"),
        ("nf.microbiome.log_ratio(counts, kind='clr')", "penalty=0.1"),
    ),
}


def _default(model, parts, *cases):
    return {
        f"nf.{model}({settings}).fit({data}, rng=seed)": ["params", "bse", *parts]
        for data, settings in cases
    }


_WITH_ZEROS = (
    "nf.microbiome.log_ratio(nf.Longitudinal.from_wide(counts.to_frame().pipe(lambda f: "
    "f.assign(B=f.B // f.B.quantile(0.2))), subject='subject', time='time', "
    "variables=counts.variables), reference='Steady')"
)
DEFAULT_RESULTS = {
    **_default(
        "AutologisticNetwork",
        ["penalized.params"],
        ("onsets", ""),
        ("onsets", f"{_COVARIATES}, baselines='shared', penalty=0.01"),
        ("onsets", "site_covariates='x', lagged=True, penalty='bic'"),
    ),
    **_default(
        "HiddenMarkovNetwork",
        ["penalized.params"],
        ("panel", ""),
        ("panel", f"{_COVARIATES}, error_rates='site', penalty=0.01"),
        ("panel", "time='continuous', penalty=0.01"),
        ("panel", "frailty=True, penalty=0.01"),
    ),
    **_default(
        "LatticeAutologistic",
        [],
        ("field", ""),
        ("field", f"{_COVARIATES}, past_neighbors=cross, lags=2"),
        ("one_map", "covariates='x'"),
        ("cumulative", "past_neighbors=cross, absorbing=True"),
        ("graph", "covariates='x'"),
    ),
    **_default(
        "LatentNetworkLogit",
        [],
        ("graph", "covariates='x'"),
        ("graph", f"{_COVARIATES}, susceptibility='x'"),
        ("weighted", "covariates='x', susceptibility='1', aggregate='mean'"),
    ),
    **_default(
        "LongitudinalGlasso",
        ["edges(all_pairs=True)", "mean_table()"],
        ("ratios", ""),
        ("ratios", f"{_COVARIATES}, nugget=True"),
        ("ratios", "rates='subject', penalty=0.1"),
        ("ratios", "rates='variable', penalty=0.1"),
        (_WITH_ZEROS, "penalty=0.1"),
    ),
}

# What a study's function returns, given a uniform ``draw``.
STUDY_RESULTS = {
    "number": "draw",
    "dict": "{'a': draw, 'é': np.nan, 'v': [draw, np.inf]}",
    "frame": "pd.DataFrame({'estimate': draw, 'se': 0.25, 'lower': -np.inf, 'upper': draw, "
    "'pvalue': draw / 10}, ['a'])",
    "Wald fit": "lattice_fit",
    "profile fit": "nf.LatentNetworkLogit(covariates='x', susceptibility='1').fit(graph)",
    "test": "wald_test",
    "tuple": "(score_test, {'a': draw} if draw > 0.6 else {'b': draw})",
}
STUDY_TABLES = [
    *(f"study.{part}" for part in ("estimates", "bse", "failures", "warnings")),
    "study.summary({'a': 0.6, 'x': 0.5, 'delta': 2.0})"
    "[['mean', 'mean_se', 'coverage', 'rejection', 'n', 'missing', 'failed', 'warned']]"
    ".query('n > 0 or parameter == \"a\"')",
]
