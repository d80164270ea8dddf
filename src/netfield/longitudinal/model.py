"""The settings of the longitudinal graphical lasso. estimation.py has the steps of its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np

from netfield.containers.container import holding, record_of
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import NodeLayout
from netfield.formulas.design import Covariates
from netfield.inference.model import Model
from netfield.inference.penalty import check_penalty
from netfield.longitudinal.choice import PenaltyRule, refit
from netfield.longitudinal.doubts import (
    MIN_RATIOS,
    convergence_warnings,
    data_warnings,
    penalty_warnings,
)
from netfield.longitudinal.estimation import (
    SeriesProblem,
    fit_as_published,
    fit_corrected,
    fitted_law,
)
from netfield.longitudinal.fit import LongitudinalFit
from netfield.longitudinal.margins.levels import require_subjects
from netfield.longitudinal.margins.node_values import NodeValues, node_values
from netfield.longitudinal.margins.rates import RateModel
from netfield.longitudinal.margins.recognition import (
    Compositional,
    check_compositional,
    find_ratios,
)
from netfield.longitudinal.margins.samples import Samples, mean_design, prepare, rate_design
from netfield.longitudinal.path import Shrinkage
from netfield.longitudinal.process import LongitudinalProcess
from netfield.networks.candidates import candidate_pairs
from netfield.runtime.arrays import Floats, Mask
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
    levels : bool
        Whether each subject has a lasting level of each variable. The network is then that within
        subjects, and the fit's ``between_subjects`` gives that of the levels.
    factors : int
        How many hidden shared causes, such as batches, to allow for. They absorb true hubs and
        cliques too, so use them where the fit advises it.
    compositional : {"auto", True, False} or list of lists of names
        Which variables are log-ratios. The network then joins the log abundances of all parts, any
        reference included, and each sample's totals are unknown. "auto" takes the results of
        ``log_ratio``, and sets of variables that sum to zero, unless ``method="paper"``. Each list
        names one composition's ratios, and True takes all variables for one if it finds none.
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
    _pairs_only: ClassVar[bool] = False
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
    levels: bool = False
    factors: int = 0
    compositional: Compositional = "auto"
    zeros: Literal["auto", "censor", "replace"] = "auto"
    penalty: float | Literal["auto", "ebic", "bic", "cv", "cv-1se", "stars"] = "auto"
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
        check_compositional(self.compositional)
        one_of(self.levels, "levels", (False, True))
        count(self.factors, "factors", least=0)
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
        for name in ("nugget", "levels"):
            if getattr(self, name) and self.power == 0:
                raise ValueError(
                    f"With power=0, {'a nugget' if name == 'nugget' else 'levels'} cannot be told "
                    f"from tau. Leave {name}=False."
                )
        if self.rates == "variable" and self.rate_covariates is not None:
            raise ValueError("rate_covariates describe rates by subject; leave rates= out.")
        unpublished = {
            "rates": self.rates == "variable",
            "compositional": self.compositional not in ("auto", False),
            "zeros": self.zeros == "censor",
            "levels": self.levels,
            "factors": self.factors,
        }
        for name in filter(unpublished.get, unpublished if self.method == "paper" else ()):
            value = getattr(self, name)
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

    def _for_parts(self, data: Longitudinal, quick: bool, /) -> Self:
        record, model = record_of(data), self
        if self.method != "paper" and self.compositional:
            found = [each.variables for each in find_ratios(record, self.compositional) or ()]
            model = replace(self, compositional=found or bool(record.parts))
        if not quick or self.method == "paper":
            return model
        # The tests of the pairs do not depend on the chosen network, so take the empty one.
        model = replace(model, penalty=1.0, standardize=True, refit=False, subsamples=None)
        return cast(Self, _ForPairs(**model.get_params()))

    def _without_network(self) -> Self:
        return replace(self, network=[], penalty=0.0, refit=False, subsamples=None)

    def _held_out(
        self, data: Longitudinal, held: Mask, run: Run, network: bool, /
    ) -> tuple[Floats, tuple[NetfieldWarning, ...]]:
        """A single series has its cells held out. Each is predicted from all earlier samples."""
        if held.ndim == 1:
            return super()._held_out(data, held, run, network)
        rest = holding(Longitudinal, record_of(data).take_samples(~held[:, 0]))
        fit = self._fit(rest, run) if network else self._without_network()._fit(rest, run)
        return fit._log_scores(data), fit.warnings

    def _scale_of_scores(self, data: Longitudinal, /) -> str:
        observed = self._node_values(record_of(data))
        centered = sum(each.reference is None for each in observed.nodes.compositions)
        return (
            f"{len(data.variables) - centered} free values a sample, with "
            f"{observed.censored.sum()} cells censored"
        )

    def _fit(self, container: Longitudinal, run: Run, /) -> LongitudinalFit:
        data, as_published = record_of(container), self.method == "paper"
        data = data.ranked() if as_published else data  # the paper takes labels for equal steps
        observed = self._node_values(data)
        problem = self._problem(data, self._as_published(observed) if as_published else observed)
        found = (fit_as_published if as_published else fit_corrected)(problem, run)

        choice = found.choice
        network, stability = choice.network, choice.stability
        if self.refit:
            network, stability = refit(choice.completed, network, stability)
        unconverged = convergence_warnings(choice, network, found.between)
        doubts = found.doubts + unconverged + data_warnings(data, observed, int(self.power))
        law = fitted_law(problem, found, network, censors_zeros=self.zeros != "replace")
        return LongitudinalFit(
            _estimates=found.estimates,
            converged=not unconverged,
            warnings=(*doubts, *penalty_warnings(choice, self.refit)),
            process=LongitudinalProcess._of(law),
            penalty=choice.penalty,
            loglik=choice.completed.log_likelihood(network),
            _data=container,
            _network=network,
            _choice=choice,
            _stability=stability,
            _between=found.between,
            _without_factors=found.without_factors,
            _untestable=observed.untestable,
            _margins=found.margins.whitened,
            _transform=problem.mean_design.standardized().transform,
            _method=self.method + (", refitted without the penalty" if self.refit else ""),
        )

    def _problem(self, data: Measurements, observed: NodeValues) -> SeriesProblem:
        as_published = self.method == "paper"
        of_mean = mean_design(data, self.covariates)
        of_rates = rate_design(data, self.rate_covariates)
        samples = prepare(data, observed, of_mean, int(self.power), self.nugget)
        if self.levels:
            require_subjects(samples)
        shrinkage = Shrinkage(
            self._candidates(observed.nodes),
            not as_published if self.standardize is None else self.standardize,
            as_published if self.penalize_diagonal is None else self.penalize_diagonal,
        )
        model = RateModel(
            samples,
            design=of_rates.standardized().matrix if self._by_subject else None,
            by_variable=self.rates == "variable",
            names=("nugget",) * int(self.nugget) + ("level_share",) * int(self.levels),
            bounds=self._log_rate_bounds(samples),
        )
        return SeriesProblem(
            data, model, of_mean, of_rates, shrinkage, self._rule, self.factors, self._pairs_only
        )

    def _node_values(self, data: Measurements) -> NodeValues:
        if self.zeros == "censor" and not data.parts:
            raise DataError(
                "zeros='censor' is for the results of log_ratio. Mark other cells with censored= "
                "when making the data, and leave zeros= out."
            )
        ratios = None if self.method == "paper" else find_ratios(data, self.compositional)
        return node_values(data, ratios, self.zeros != "replace")

    @staticmethod
    def _as_published(observed: NodeValues) -> NodeValues:
        if missing := int(np.isnan(observed.values).sum()):
            raise DataError(
                f"{missing} cells are missing, and the paper's algorithms need all. Use the "
                "default method, or drop those samples."
            )
        # The paper takes a limit for a value.
        return replace(observed, censored=np.zeros_like(observed.censored))

    def _candidates(self, nodes: NodeLayout) -> Mask:
        """Read ``network``, which may name the references or be a matrix without them."""
        try:
            return candidate_pairs(self.network, nodes.names, directed=False)
        except DataError:
            if len(nodes.shown) == len(nodes.names):
                raise
        allowed = np.zeros((len(nodes.names),) * 2, bool)
        among = candidate_pairs(self.network, nodes.variables, directed=False)
        allowed[np.ix_(nodes.shown, nodes.shown)] = among
        return allowed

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
        given = None if name else float(self.penalty)
        resampling = self.folds, self.subsamples, self.instability
        return PenaltyRule(
            name, self.ebic_gamma, *resampling, given, self.n_penalties, self.min_ratio
        )


class _ForPairs(LongitudinalGlasso):
    """For the many fits of a permutation test, whose warnings are not read."""

    _pairs_only = True
