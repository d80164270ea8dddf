"""Chooses a place on the path of penalties."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from netfield.inference.path import PenaltyPath
from netfield.inference.penalty import best_index
from netfield.kernels.precision.solver import GlassoResult, dense_precision
from netfield.longitudinal.path import Shrinkage, Stage, Stretch
from netfield.longitudinal.resampling import cross_validate, subsample
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.errors import DataError
from netfield.runtime.run import Run


@dataclass(frozen=True)
class Rule:
    """How the penalty is chosen; ``name`` is None if it was given."""

    name: str | None
    ebic_gamma: float
    folds: int
    subsamples: int | None
    instability: float

    def price(self, stage: Stage, name: str | None) -> float:
        """Return what an edge costs under BIC or EBIC."""
        n, p = stage.samples.values.shape
        return float(np.log(n) + (name == "ebic") * 4 * self.ebic_gamma * np.log(p))

    def stopping_price(self, stage: Stage) -> float | None:
        """Return that price if the rule needs only the start of the path."""
        may_stop = self.name in ("bic", "ebic") and not self.subsamples
        return self.price(stage, self.name) if may_stop else None


@dataclass(frozen=True, eq=False)
class Choice:
    """A place on the path, and the evidence for it. The rest is solved when it is read."""

    stretches: list[Stretch]
    shrinkage: Shrinkage
    rule: Rule
    as_published: bool
    index: int = 0
    resampled: dict[str, Floats] = field(default_factory=dict)  # further columns of the table
    stability: Floats | None = None  # of the chosen network's edges
    converged: bool = True  # every network, in folds and subsamples too

    @property
    def penalties(self) -> Floats:
        return np.concatenate([stretch.penalties for stretch in self.stretches])

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.index])

    @cached_property
    def solved(self) -> dict[int, tuple[Stage, GlassoResult]]:
        """The networks that the fit needed, by their places on the path."""
        found: dict[int, tuple[Stage, GlassoResult]] = {}
        first = 0
        for each in self.stretches:
            found |= {first + k: (each.stage, network) for k, network in each.networks.items()}
            first += len(each.penalties)
        return found

    @cached_property
    def whole(self) -> list[tuple[Stage, GlassoResult]]:
        stage, found, penalties = self.stretches[-1].stage, dict(self.solved), self.penalties
        if left := [k for k in range(len(penalties)) if k not in found]:
            with single_threaded_blas():
                rest = self.shrinkage.solve(stage.covariance, penalties[left])
                for k in Run(progress=None).track(left, "Penalties"):
                    found[k] = stage, next(rest)
        return [found[k] for k in range(len(penalties))]

    def criteria(self, places: list[tuple[Stage, GlassoResult]]) -> dict[str, Floats | Ints]:
        edges = np.array([network.n_edges for _, network in places])
        loglik = np.array([stage.log_likelihood(network) for stage, network in places])
        prices = {name: self.rule.price(places[0][0], name) for name in ("bic", "ebic")}
        criteria = {name: edges * price - 2 * loglik for name, price in prices.items()}
        return {"n_edges": edges, "loglik": loglik, **criteria}

    def describe(self) -> str:
        return PenaltyPath(self.penalty, self.rule.name, {}).describe()

    def path(self) -> PenaltyPath:
        columns, name = {"penalty": self.penalties, **self.criteria(self.whole)}, self.rule.name
        if self.as_published:
            rates = [stage.rates.law.mean.mean() for stage, _ in self.whole]
            columns["tau"] = np.array(rates) * np.exp(-self.whole[0][0].samples.log_unit)
        columns |= {**self.resampled, "deviance": -2 * columns["loglik"]}
        if name:
            columns["criterion"] = columns[{"cv-1se": "cv", "stars": "instability"}.get(name, name)]
        if "cv_se" in columns:
            columns["se"] = columns["cv_se"]
        return PenaltyPath(self.penalty, name, columns)


def choose(
    path: list[Stretch], shrinkage: Shrinkage, rule: Rule, as_published: bool, run: Run
) -> Choice:
    """Apply the rule to the networks that were solved."""
    choice, name = Choice(path, shrinkage, rule, as_published), rule.name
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
    stage: Stage, network: GlassoResult, stability: Floats | None
) -> tuple[GlassoResult, Floats | None]:
    """Maximize the likelihood on the network's edges, carrying their stability along."""
    chosen = dense_precision(network) != 0
    try:
        (refitted,) = Shrinkage(chosen, False, False).solve(stage.covariance, np.zeros(1))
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
