"""Chooses the penalty: by BIC or EBIC, by cross-validation, or by stability (StARS)."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from netfield.inference.path import PenaltyPath
from netfield.inference.penalty import best_index
from netfield.kernels.precision.solver import GlassoResult, dense_precision
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.path import PathSegment, Shrinkage
from netfield.longitudinal.resampling import cross_validate, subsample
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.errors import DataError
from netfield.runtime.run import Run


@dataclass(frozen=True)
class PenaltyRule:
    """How the penalty is chosen; ``name`` is None if it was given."""

    name: str | None
    ebic_gamma: float
    folds: int
    subsamples: int | None
    instability: float
    given: float | None
    n_penalties: int
    min_ratio: float | None

    def penalties(self, completed: CompletedData, first: float, largest: float) -> Floats:
        """Return the penalty that was given, or a path that falls geometrically from ``first``.

        By default it ends at a share of ``largest``, the least penalty that leaves no edge at the
        marginal rates. The two differ only under the paper's method.
        """
        if self.name is None:
            return np.array([self.given], dtype=float)
        n, p = completed.shape
        # Few samples make dense networks slow and useless, though prediction favors denser.
        ratio = 0.01 if n > 2 * p else 0.03 if self.name.startswith("cv") else 0.1
        last = first * self.min_ratio if self.min_ratio else largest * ratio
        return np.asarray(first * (last / first) ** np.linspace(0.0, 1.0, self.n_penalties))

    def price(self, completed: CompletedData, name: str | None) -> float:
        """Return what an edge costs under BIC or EBIC."""
        n, p = completed.shape
        return float(np.log(n) + (name == "ebic") * 4 * self.ebic_gamma * np.log(p))

    def stopping_price(self, completed: CompletedData) -> float | None:
        """Return an edge's price if the search may stop early, and None if it must solve all."""
        may_stop = self.name in ("bic", "ebic") and not self.subsamples
        return self.price(completed, self.name) if may_stop else None


@dataclass(frozen=True, eq=False)
class PenaltyChoice:
    """The chosen ``index`` on the path of penalties, with the networks that led to it."""

    segments: list[PathSegment]
    shrinkage: Shrinkage
    rule: PenaltyRule
    as_published: bool
    index: int = 0
    # The path's columns that come from folds or subsamples.
    resampled: dict[str, Floats] = field(default_factory=dict)
    stability: Floats | None = None  # of the chosen network's edges
    converged: bool = True  # every network, in folds and subsamples too

    @property
    def penalties(self) -> Floats:
        return np.concatenate([segment.penalties for segment in self.segments])

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.index])

    @property
    def completed(self) -> CompletedData:
        return self.solved[self.index][0]

    @property
    def network(self) -> GlassoResult:
        return self.solved[self.index][1]

    @cached_property
    def solved(self) -> dict[int, tuple[CompletedData, GlassoResult]]:
        """The networks that the fit needed, by the index of their penalty."""
        found: dict[int, tuple[CompletedData, GlassoResult]] = {}
        first = 0
        for each in self.segments:
            found |= {first + k: (each.completed, network) for k, network in each.networks.items()}
            first += len(each.penalties)
        return found

    @cached_property
    def whole(self) -> list[tuple[CompletedData, GlassoResult]]:
        """A network for every penalty. Those that the search left out are solved now."""
        completed, found, penalties = self.segments[-1].completed, dict(self.solved), self.penalties
        if left := [k for k in range(len(penalties)) if k not in found]:
            with single_threaded_blas():
                rest = self.shrinkage.solve(completed.covariance, penalties[left])
                for k in Run(progress=None).track(left, "Penalties"):
                    found[k] = completed, next(rest)
        return [found[k] for k in range(len(penalties))]

    def criteria(self, fits: list[tuple[CompletedData, GlassoResult]]) -> dict[str, Floats | Ints]:
        edges = np.array([network.n_edges for _, network in fits])
        loglik = np.array([completed.log_likelihood(network) for completed, network in fits])
        prices = {name: self.rule.price(fits[0][0], name) for name in ("bic", "ebic")}
        criteria = {name: edges * price - 2 * loglik for name, price in prices.items()}
        return {"n_edges": edges, "loglik": loglik, **criteria}

    def describe(self) -> str:
        return PenaltyPath(self.penalty, self.rule.name, {}).describe()

    def path(self) -> PenaltyPath:
        columns, name = {"penalty": self.penalties, **self.criteria(self.whole)}, self.rule.name
        if self.as_published:
            rates = [completed.rates.posterior.mean.mean() for completed, _ in self.whole]
            columns["tau"] = np.array(rates) * np.exp(-self.whole[0][0].samples.log_unit)
        columns |= {**self.resampled, "deviance": -2 * columns["loglik"]}
        if name:
            columns["criterion"] = columns[{"cv-1se": "cv", "stars": "instability"}.get(name, name)]
        if "cv_se" in columns:
            columns["se"] = columns["cv_se"]
        return PenaltyPath(self.penalty, name, columns)


def choose(
    path: list[PathSegment], shrinkage: Shrinkage, rule: PenaltyRule, as_published: bool, run: Run
) -> PenaltyChoice:
    """Apply the rule to the networks that were solved."""
    choice, name = PenaltyChoice(path, shrinkage, rule, as_published), rule.name
    solved = list(choice.solved.values())
    converged = all(network.converged for _, network in solved)
    index, stability, columns = 0, None, {}
    if name in ("bic", "ebic"):
        index = list(choice.solved)[best_index(choice.criteria(solved)[name].astype(float))]
    elif name in ("cv", "cv-1se"):
        columns["cv"], columns["cv_se"], done = cross_validate(path, shrinkage, rule.folds, run)
        index = best_index(columns["cv"], columns["cv_se"] if name == "cv-1se" else None)
        converged &= done
    if name == "stars" or rule.subsamples:
        draws = subsample(path, shrinkage, rule.subsamples or 20, run)
        columns["instability"] = draws.instability(int(shrinkage.allowed.sum()) // 2)
        if name == "stars":
            index = max(int(np.sum(columns["instability"] <= rule.instability)) - 1, 0)
        stability = draws.shares(index, choice.solved[index][1])
        converged &= draws.converged
    return replace(choice, index=index, resampled=columns, stability=stability, converged=converged)


def refit(
    completed: CompletedData, network: GlassoResult, stability: Floats | None
) -> tuple[GlassoResult, Floats | None]:
    """Maximize the likelihood on the network's edges, carrying their stability along."""
    chosen = dense_precision(network) != 0
    try:
        (refitted,) = Shrinkage(chosen, False, False).solve(completed.covariance, np.zeros(1))
    except DataError:
        raise DataError(
            f"The chosen network has {network.n_edges} edges, too many for an estimate without a "
            "penalty to exist on these samples. Use a larger penalty, or refit=False."
        ) from None
    if stability is None:
        return refitted, None
    shares = np.zeros(chosen.shape)
    shares[network.source, network.target] = stability
    return refitted, shares[refitted.source, refitted.target]
