"""The settings of the longitudinal graphical lasso, and the steps of its fit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import Nodes
from netfield.formulas.design import Covariates
from netfield.inference.estimates import Estimates
from netfield.inference.model import Model
from netfield.inference.penalty import check_penalty, path_end_warnings
from netfield.kernels.precision.solver import dense_precision
from netfield.longitudinal.choice import Choice, Rule, choose, refit
from netfield.longitudinal.completion import complete
from netfield.longitudinal.doubts import convergence_warnings, data_warnings
from netfield.longitudinal.fit import LongitudinalFit
from netfield.longitudinal.law import Law, Regression
from netfield.longitudinal.margins.by_variable import unequal_rate_warnings, variable_estimates
from netfield.longitudinal.margins.rates import RateModel
from netfield.longitudinal.margins.samples import Samples, mean_design, prepare, rate_design
from netfield.longitudinal.margins.uncertainty import rate_estimates
from netfield.longitudinal.margins.view import View, are_ratios, view
from netfield.longitudinal.path import (
    Shrinkage,
    Stage,
    Stretch,
    published_path,
    published_top,
    screening_penalty,
)
from netfield.longitudinal.process import LongitudinalProcess
from netfield.longitudinal.search import search
from netfield.networks.candidates import candidate_pairs
from netfield.runtime.arrays import Mask
from netfield.runtime.errors import DataError, NetfieldWarning
from netfield.runtime.run import Run
from netfield.runtime.settings import count, number, one_of
from netfield.tables.inputs import Pairs

_RULES = ("ebic", "bic", "cv", "cv-1se", "stars")


@dataclass(frozen=True, eq=False, kw_only=True)
class LongitudinalGlasso(Model[Longitudinal, LongitudinalFit]):
    """Learn a network of conditional dependence from irregular repeated samples.

    The stationary Gaussian graphical model of Zhou et al. (2024). All samples share one sparse
    precision matrix, and two samples of a subject, a time d apart, have the correlation
    ``(1 - nugget) * exp(-tau * d**power)``.

    Parameters
    ----------
    rates : {"shared", "subject", "variable"}
        One tau for all; each subject's own, drawn from an exponential distribution; or each
        variable's own.
    rate_covariates : str or list of str, optional
        A formula for the log of the mean rate, in covariates that are constant within subjects.
        Giving it implies ``rates="subject"``.
    power : {0, 1, 2}
        0 correlates all of a subject's samples equally; 2 makes smooth paths.
    nugget : bool
        Whether to estimate a share of white measurement noise; with rates by variable, one for
        each. Power 0 includes one already.
    covariates : str or list of str, optional
        A formula for each variable's mean, such as a trend in time. By default, a constant.
    compositional : {"auto", True, False}
        Whether the variables are log-ratios. If so the network joins the log abundances of all
        parts, the reference included, and each sample's total is unknown. "auto" says so for the
        results of ``log_ratio`` and for rows that sum to zero, unless ``method="paper"``.
    zeros : {"auto", "censor", "replace"}
        Whether a zero that ``log_ratio`` met is an abundance below the limit of detection, or has
        the value that replaced it. "auto" censors in a compositional fit.
    penalty : float or {"auto", "ebic", "bic", "cv", "cv-1se", "stars"}
        The graphical lasso's penalty, or the rule that chooses it. "auto" is "ebic".
    network : optional
        The candidate pairs: a list of pairs, a table with ``source`` and ``target``, a square
        matrix or a NetworkX graph. With ``penalty=0``, this fits a given graph.
    refit : bool
        Whether to estimate the chosen edges again without the penalty's shrinkage.
    n_penalties : int
        The length of the path, which starts where the network is empty.
    min_ratio : float, optional
        The path's last penalty over its first. By default 0.01 with more than twice as many
        samples as variables; otherwise 0.1, or 0.03 for cross-validation.
    ebic_gamma : float
        EBIC adds ``4 * ebic_gamma * log(variables)`` to BIC's price of an edge. The default is the
        paper's; 0.5 is stricter.
    folds : int
        Cross-validation folds, each of whole subjects.
    subsamples : int, optional
        How many subsamples of subjects measure the edges' stability. By default 20 for "stars",
        and none for another rule.
    instability : float
        StARS takes the smallest penalty whose instability is at most this.
    standardize, penalize_diagonal : bool, optional
        Whether the penalty applies to standardized variables, and to the diagonal. By default
        True and False; under ``method="paper"`` the reverse.
    tau_bounds : (float, float), optional
        Limits on tau, in the data's unit of time; equal ones fix a shared rate. By default only
        ``method="paper"`` has one that matters: at least 0.01 per median gap between samples.
    method : {"corrected", "paper"}
        The default estimates the rates first, by restricted likelihood. "paper" alternates rates
        and network under the penalty (Algorithms 1 to 3), which drives tau toward zero.

    Examples
    --------
    >>> import netfield as nf
    >>> data = nf.designs.longitudinal_glasso().simulate(n_subjects=20, n_visits=10, rng=0)
    >>> fit = nf.LongitudinalGlasso().fit(data)
    """

    _container = Longitudinal

    rates: Literal["shared", "subject", "variable"] = "shared"
    rate_covariates: Covariates = None
    power: int = 1
    nugget: bool = False
    covariates: Covariates = None
    compositional: Literal["auto"] | bool = "auto"
    zeros: Literal["auto", "censor", "replace"] = "auto"
    penalty: float | str = "auto"
    network: Pairs | None = None
    refit: bool = False
    n_penalties: int = 30
    min_ratio: float | None = None
    ebic_gamma: float = 0.125
    folds: int = 10
    subsamples: int | None = None
    instability: float = 0.05
    standardize: bool | None = None
    penalize_diagonal: bool | None = None
    tau_bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.rates, "rates", ("shared", "subject", "variable"))
        one_of(self.compositional, "compositional", ("auto", False, True))
        one_of(self.zeros, "zeros", ("auto", "censor", "replace"))
        one_of(self.power, "power", (0, 1, 2))
        one_of(self.nugget, "nugget", (False, True))
        one_of(self.refit, "refit", (False, True))
        one_of(self.standardize, "standardize", (None, False, True))
        one_of(self.penalize_diagonal, "penalize_diagonal", (None, False, True))
        check_penalty(self.penalty, _RULES)
        count(self.n_penalties, "n_penalties", least=2)
        count(self.folds, "folds", least=2)
        number(self.ebic_gamma, "ebic_gamma", low=0.0)
        number(self.instability, "instability", 0.0, 0.5)
        if self.min_ratio is not None:
            number(self.min_ratio, "min_ratio", 1e-8, 1.0)
        if self.subsamples is not None:
            count(self.subsamples, "subsamples", least=2)
        if self.nugget and self.power == 0:
            raise ValueError("With power=0, a nugget cannot be told from tau. Leave nugget=False.")
        if self.rates == "variable" and self.rate_covariates is not None:
            raise ValueError("rate_covariates describe rates by subject; leave rates= out.")
        unpublished = {"rates": "variable", "compositional": True, "zeros": "censor"}
        for name, value in unpublished.items():
            if self.method == "paper" and getattr(self, name) == value:
                raise ValueError(f"The paper has no {name}={value!r}. Use the default method.")
        if self.zeros == "censor" and not self.compositional:
            raise ValueError(
                "Zeros are censored only in a compositional fit; leave that setting out."
            )
        if self.tau_bounds is not None:
            if np.shape(self.tau_bounds) != (2,):
                raise ValueError(f"tau_bounds must be a pair; got {self.tau_bounds!r}.")
            low = number(self.tau_bounds[0], "The lower of tau_bounds", 1e-100, 1e100)
            high = number(self.tau_bounds[1], "The upper of tau_bounds", low, 1e100)
            if low == high and (self._by_subject or self.rates == "variable"):
                raise ValueError("Equal tau_bounds fix one rate for all; use rates='shared'.")

    @property
    def _by_subject(self) -> bool:
        return self.rates == "subject" or self.rate_covariates is not None

    def _is_compositional(self, data: Measurements) -> bool:
        if self.compositional == "auto":
            return self.method != "paper" and are_ratios(data)
        return bool(self.compositional)

    def _for_parts(self, data: Longitudinal, quick: bool, /) -> Self:
        model = replace(self, compositional=self._is_compositional(record_of(data)))
        if not quick or self.method == "paper":
            return model
        # The tests of the pairs do not depend on the chosen network, and an empty one is free.
        return replace(model, penalty=1.0, standardize=True, refit=False, subsamples=None)

    def _without_network(self) -> Self:
        return replace(self, network=[], penalty=0.0, refit=False, subsamples=None)

    def _fit(self, container: Longitudinal, run: Run, /) -> LongitudinalFit:
        as_published = self.method == "paper"
        data = record_of(container).ranked() if as_published else record_of(container)
        seen = self._view(data)
        means, speeds = mean_design(data, self.covariates), rate_design(data, self.rate_covariates)
        samples = prepare(data, seen, means, int(self.power), self.nugget)
        shrinkage = Shrinkage(
            self._candidates(seen.nodes),
            not as_published if self.standardize is None else self.standardize,
            as_published if self.penalize_diagonal is None else self.penalize_diagonal,
        )
        design = speeds.standardized().matrix if self._by_subject else None
        model = RateModel(
            samples, design, self.rates == "variable", self.nugget, self._bounds(samples)
        )
        pilot = screening_penalty(*samples.values.shape)
        if not isinstance(self.penalty, str) and shrinkage.standardize:
            pilot = min(pilot, self.penalty)
        alone, stage = complete(model, shrinkage, pilot, run)
        fitted = replace(model, samples=alone.samples)

        def describe_margins() -> tuple[Estimates, list[NetfieldWarning]]:
            if model.by_variable:
                return variable_estimates(fitted, alone.rates, stage.covariance)
            misfit = [] if self._by_subject else unequal_rate_warnings(fitted, alone.rates)
            estimates, doubts = rate_estimates(fitted, alone.rates, alone.whitened, speeds, False)
            return estimates, doubts + misfit

        choose_network = partial(self._choose, model, stage, shrinkage, run)
        find_flaws = partial(data_warnings, data, seen, int(self.power))
        if as_published:  # the rates then depend on the network
            choice, flaws = choose_network(), find_flaws()
            alone = choice.solved[choice.index][0]
            estimates, doubts = rate_estimates(fitted, alone.rates, alone.whitened, speeds, True)
        else:
            choice, beside = run.both(choose_network, lambda: (*describe_margins(), find_flaws()))
            estimates, doubts, flaws = beside
        (stage, network), stability = choice.solved[choice.index], choice.stability
        if self.refit:
            network, stability = refit(stage, network, stability)

        rates, unsettled = alone.rates, convergence_warnings(choice, network)
        doubts += unsettled + flaws
        if choice.rule.name and shrinkage.allowed.any():
            doubts += path_end_warnings(choice.index, choice.penalties, choice.rule.name)

        transform = means.standardized().transform
        coefficients = transform @ stage.mean * samples.scale
        coefficients[0] += samples.center
        log_rates = np.zeros(1) if model.by_variable else estimates.values[: len(speeds.names)]
        law = Law(
            seen.nodes,
            dense_precision(network),
            Regression(coefficients, means.recipe),
            Regression(log_rates, speeds.recipe),
            self._by_subject,
            np.exp(rates.coef - samples.log_unit) if model.by_variable else None,
            rates.nuggets,
            int(self.power),
            (data.subject_name, data.time_name),
            data.clock.kind,
            self.zeros != "replace",
        )
        return LongitudinalFit(
            _estimates=estimates,
            converged=not unsettled,
            warnings=tuple(doubts),
            process=LongitudinalProcess._of(law),
            penalty=choice.penalty,
            loglik=stage.log_likelihood(network),
            _data=container,
            _network=network,
            _choice=choice,
            _stability=stability,
            _alone=alone.whitened,
            _transform=transform,
            _method=self.method + (", refitted without the penalty" if self.refit else ""),
        )

    def _view(self, data: Measurements) -> View:
        seen = view(data, self._is_compositional(data), self.zeros != "replace")
        if self.zeros == "censor" and data.parts is None:
            raise DataError(
                "zeros='censor' is for the results of log_ratio. Mark other cells with censored= "
                "when making the data, and leave zeros= out."
            )
        if self.method != "paper":
            return seen
        if missing := int(np.isnan(seen.values).sum()):
            raise DataError(
                f"{missing} cells are missing, and the paper's algorithms need all. Use the "
                "default method, or drop those samples."
            )
        return replace(seen, censored=np.zeros_like(seen.censored))  # it takes limits for values

    def _candidates(self, nodes: Nodes) -> Mask:
        """Read ``network``, which may name the reference or be a matrix without it."""
        try:
            return candidate_pairs(self.network, nodes.names, directed=False)
        except DataError:
            if nodes.reference is None:
                raise
        allowed = candidate_pairs(self.network, nodes.variables, directed=False)
        return np.insert(np.insert(allowed, nodes.reference, False, 0), nodes.reference, False, 1)

    def _bounds(self, samples: Samples) -> tuple[float, float]:
        if self.tau_bounds is not None:
            low, high = np.log(self.tau_bounds) + samples.log_unit
            return low, high
        low, high = samples.natural_bounds
        return np.log(0.01) if self.method == "paper" else low, high

    def _choose(self, model: RateModel, stage: Stage, shrinkage: Shrinkage, run: Run) -> Choice:
        as_published, name = self.method == "paper", None
        if isinstance(self.penalty, str):
            name = "ebic" if self.penalty == "auto" else self.penalty
            n, p = model.samples.values.shape
            # Few samples make dense networks slow and useless, though prediction favors denser.
            ratio = 0.01 if n > 2 * p else 0.03 if name.startswith("cv") else 0.1
            usual = shrinkage.largest_penalty(stage.covariance)
            top = published_top(model, shrinkage, stage) if as_published else usual
            bottom = top * self.min_ratio if self.min_ratio else usual * ratio
            penalties = top * (bottom / top) ** np.linspace(0.0, 1.0, self.n_penalties)
        else:
            penalties = np.array([self.penalty], dtype=float)
        rule = Rule(name, self.ebic_gamma, self.folds, self.subsamples, self.instability)
        if as_published:
            path = published_path(model, shrinkage, stage, penalties, run)
        else:
            networks = search(stage, shrinkage, penalties, rule.stopping_price(stage), run)
            path = [Stretch(stage, penalties, networks)]
        return choose(path, shrinkage, rule, as_published, run)
