"""The settings of the longitudinal graphical lasso, and the steps of its fit.

Subject i's samples, a row for each time, are Gaussian with the covariance R_i (x) inv(P). R_i is
the correlation in time, which fades at a rate tau. P is the sparse precision matrix: the network.
Multiplying the rows by the inverse Cholesky factor of R_i "whitens" them: they become independent,
and an ordinary graphical lasso applies. So the default fit, ``_fit_corrected``, goes:

1. Standardize the data, by node of the network (margins/node_values.py, margins/samples.py).
2. Estimate the rates and the mean from the margins, that is, from each variable's own series, by
   restricted maximum likelihood (margins/rates.py).
3. Whiten. If cells are missing or censored, or the data are log-ratios, take the covariance that
   EM expects of the complete data (completion.py, completed_data.py).
4. Solve the graphical lasso for falling penalties (search.py), and choose one (choice.py).
5. Give the rates their standard errors (margins/uncertainty.py, margins/by_variable.py).

The edges are tested when they are first read (edge_tests.py). ``_fit_as_published`` alternates
steps 2 and 4 instead (paper.py). "The paper" is Zhou et al. (2024) throughout this package.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import Nodes
from netfield.formulas.design import Covariates, Design
from netfield.inference.estimates import Estimates
from netfield.inference.model import Model
from netfield.inference.penalty import check_penalty
from netfield.kernels.precision.solver import dense_precision
from netfield.longitudinal.choice import PenaltyChoice, PenaltyRule, choose, refit
from netfield.longitudinal.completed_data import CompletedData
from netfield.longitudinal.completion import complete
from netfield.longitudinal.doubts import (
    MIN_RATIOS,
    convergence_warnings,
    data_warnings,
    penalty_warnings,
)
from netfield.longitudinal.fit import LongitudinalFit
from netfield.longitudinal.law import LinearPredictor, LongitudinalLaw
from netfield.longitudinal.margins.by_variable import unequal_rate_warnings, variable_estimates
from netfield.longitudinal.margins.node_values import NodeValues, are_ratios, node_values
from netfield.longitudinal.margins.rates import MarginalFit, RateModel
from netfield.longitudinal.margins.samples import Samples, mean_design, prepare, rate_design
from netfield.longitudinal.margins.uncertainty import rate_estimates
from netfield.longitudinal.paper import largest_published_penalty, published_path
from netfield.longitudinal.path import PathSegment, Shrinkage, screening_penalty
from netfield.longitudinal.process import LongitudinalProcess
from netfield.longitudinal.search import search
from netfield.networks.candidates import candidate_pairs
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError, NetfieldWarning
from netfield.runtime.run import Run
from netfield.runtime.settings import count, number, one_of
from netfield.tables.inputs import Pairs

_RULES = ("ebic", "bic", "cv", "cv-1se", "stars")


class _Inputs(NamedTuple):
    """The data and the settings, as either method takes them."""

    data: Measurements
    mean_design: Design
    rate_design: Design
    rate_model: RateModel  # holds the standardized samples
    shrinkage: Shrinkage
    doubts: list[NetfieldWarning]  # about the data


class _Estimated(NamedTuple):
    """What either method finds."""

    margins: MarginalFit
    choice: PenaltyChoice  # holds the networks
    estimates: Estimates  # the rates and nuggets, with their covariance
    doubts: list[NetfieldWarning]  # about those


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
    # Advice moves only to the right. A model has rates by subject or by variable, and the latter
    # come last because unequal variables can spoil the edges, which unequal subjects do not.
    _richer_words: ClassVar[Mapping[str, Sequence[Any]]] = {
        "rates": ("shared", "subject", "variable"),
        "method": ("paper", "corrected"),
        "min_ratio": (None, *MIN_RATIOS),
        "tau_bounds": (None,),
    }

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
        # The tests of the pairs do not depend on the chosen network, so take the empty one.
        return replace(model, penalty=1.0, standardize=True, refit=False, subsamples=None)

    def _without_network(self) -> Self:
        return replace(self, network=[], penalty=0.0, refit=False, subsamples=None)

    def _fit(self, container: Longitudinal, run: Run, /) -> LongitudinalFit:
        inputs = self._inputs(record_of(container))
        method = self._fit_as_published if self.method == "paper" else self._fit_corrected
        return self._result(container, inputs, method(inputs, run))

    def _fit_corrected(self, inputs: _Inputs, run: Run) -> _Estimated:
        """Estimate the rates without the network, and then the network given the rates."""
        model, shrinkage = inputs.rate_model, inputs.shrinkage
        margins, completed = complete(model, shrinkage, self._pilot_penalty(inputs), run)

        rule, largest = self._rule, shrinkage.largest_penalty(completed.covariance)
        penalties = self._penalties(model.samples, largest, largest)
        networks = search(completed, shrinkage, penalties, rule.stopping_price(completed), run)
        choice = choose([PathSegment(completed, penalties, networks)], shrinkage, rule, False, run)

        model = replace(model, samples=margins.whitened.samples)  # with any pseudo-observations
        if model.by_variable:
            estimates, doubts = variable_estimates(model, margins.rates, completed.covariance)
        else:
            estimates, doubts = rate_estimates(model, margins, inputs.rate_design, False)
            doubts += [] if self._by_subject else unequal_rate_warnings(model, margins.rates)
        return _Estimated(margins, choice, estimates, doubts)

    def _fit_as_published(self, inputs: _Inputs, run: Run) -> _Estimated:
        """Alternate the rates and the network at each penalty, and keep the chosen one's rates."""
        model, shrinkage, rule = inputs.rate_model, inputs.shrinkage, self._rule
        start = CompletedData(model.samples, model.estimate())
        largest = shrinkage.largest_penalty(start.covariance)
        first = largest_published_penalty(model, shrinkage, start) if rule.name else largest
        penalties = self._penalties(model.samples, first, largest)
        path = published_path(model, shrinkage, start, penalties, run)
        choice = choose(path, shrinkage, rule, True, run)

        chosen, _ = choice.solved[choice.index]
        margins = MarginalFit(chosen.rates, chosen.whitened)
        estimates, doubts = rate_estimates(model, margins, inputs.rate_design, True)
        return _Estimated(margins, choice, estimates, doubts)

    def _inputs(self, data: Measurements) -> _Inputs:
        as_published, power = self.method == "paper", int(self.power)
        data = data.ranked() if as_published else data  # the paper takes labels for equal steps
        observed = self._node_values(data)
        of_mean = mean_design(data, self.covariates)
        of_rates = rate_design(data, self.rate_covariates)
        samples = prepare(data, observed, of_mean, power, self.nugget)
        shrinkage = Shrinkage(
            self._candidates(observed.nodes),
            not as_published if self.standardize is None else self.standardize,
            as_published if self.penalize_diagonal is None else self.penalize_diagonal,
        )
        model = RateModel(
            samples,
            design=of_rates.standardized().matrix if self._by_subject else None,
            by_variable=self.rates == "variable",
            has_nugget=self.nugget,
            bounds=self._log_rate_bounds(samples),
        )
        doubts = data_warnings(data, observed, power)
        return _Inputs(data, of_mean, of_rates, model, shrinkage, doubts)

    def _result(
        self, container: Longitudinal, inputs: _Inputs, found: _Estimated
    ) -> LongitudinalFit:
        """Refit if asked to, gather the doubts, and put the estimates into the data's units."""
        data, samples, choice = inputs.data, inputs.rate_model.samples, found.choice
        (completed, network), stability = choice.solved[choice.index], choice.stability
        if self.refit:
            network, stability = refit(completed, network, stability)
        unconverged = convergence_warnings(choice, network)
        doubts = found.doubts + unconverged + inputs.doubts + penalty_warnings(choice, self.refit)

        transform = inputs.mean_design.standardized().transform
        coefficients = transform @ completed.mean * samples.scale
        coefficients[0] += samples.center
        rates, n_terms = found.margins.rates, len(inputs.rate_design.names)
        log_rates = np.zeros(1) if rates.by_variable else found.estimates.values[:n_terms]
        law = LongitudinalLaw(
            samples.nodes,
            dense_precision(network),
            mean=LinearPredictor(coefficients, inputs.mean_design.recipe),
            rate=LinearPredictor(log_rates, inputs.rate_design.recipe),
            by_subject=self._by_subject,
            speeds=np.exp(rates.coef - samples.log_unit) if rates.by_variable else None,
            nugget=rates.nuggets,
            power=int(self.power),
            keys=(data.subject_name, data.time_name),
            time_kind=data.clock.kind,
            censors_zeros=self.zeros != "replace",
        )
        return LongitudinalFit(
            _estimates=found.estimates,
            converged=not unconverged,
            warnings=tuple(doubts),
            process=LongitudinalProcess._of(law),
            penalty=choice.penalty,
            loglik=completed.log_likelihood(network),
            _data=container,
            _network=network,
            _choice=choice,
            _stability=stability,
            _margins=found.margins.whitened,
            _transform=transform,
            _method=self.method + (", refitted without the penalty" if self.refit else ""),
        )

    def _node_values(self, data: Measurements) -> NodeValues:
        observed = node_values(data, self._is_compositional(data), self.zeros != "replace")
        if self.zeros == "censor" and data.parts is None:
            raise DataError(
                "zeros='censor' is for the results of log_ratio. Mark other cells with censored= "
                "when making the data, and leave zeros= out."
            )
        if self.method != "paper":
            return observed
        if missing := int(np.isnan(observed.values).sum()):
            raise DataError(
                f"{missing} cells are missing, and the paper's algorithms need all. Use the "
                "default method, or drop those samples."
            )
        # The paper takes a limit for a value.
        return replace(observed, censored=np.zeros_like(observed.censored))

    def _candidates(self, nodes: Nodes) -> Mask:
        """Read ``network``, which may name the reference or be a matrix without it."""
        try:
            return candidate_pairs(self.network, nodes.names, directed=False)
        except DataError:
            if nodes.reference is None:
                raise
        allowed = candidate_pairs(self.network, nodes.variables, directed=False)
        return np.insert(np.insert(allowed, nodes.reference, False, 0), nodes.reference, False, 1)

    def _log_rate_bounds(self, samples: Samples) -> tuple[float, float]:
        """Return the bounds on log tau, where the unit of time is the median gap."""
        if self.tau_bounds is not None:
            low, high = np.log(self.tau_bounds) + samples.log_unit
            return low, high
        low, high = samples.natural_bounds
        return np.log(0.01) if self.method == "paper" else low, high

    @property
    def _rule(self) -> PenaltyRule:
        name = self.penalty if isinstance(self.penalty, str) else None
        name = "ebic" if name == "auto" else name
        return PenaltyRule(name, self.ebic_gamma, self.folds, self.subsamples, self.instability)

    def _penalties(self, samples: Samples, first: float, largest: float) -> Floats:
        """Return the penalty that was given, or a path that falls geometrically from ``first``.

        By default it ends at a share of ``largest``, the least penalty that leaves no edge at the
        marginal rates. The two differ only under the paper's method.
        """
        if not isinstance(self.penalty, str):
            return np.array([self.penalty], dtype=float)
        n, p = samples.values.shape
        # Few samples make dense networks slow and useless, though prediction favors denser.
        ratio = 0.01 if n > 2 * p else 0.03 if self.penalty.startswith("cv") else 0.1
        last = first * self.min_ratio if self.min_ratio else largest * ratio
        return np.asarray(first * (last / first) ** np.linspace(0.0, 1.0, self.n_penalties))

    def _pilot_penalty(self, inputs: _Inputs) -> float:
        """Return the penalty of the network that fills in hidden values: no more than one given."""
        penalty = screening_penalty(*inputs.rate_model.samples.values.shape)
        if isinstance(self.penalty, str) or not inputs.shrinkage.standardize:
            return penalty
        return min(penalty, self.penalty)
