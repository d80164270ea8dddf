"""Cross-validation and stability selection, both over whole subjects.

Each fold or subsample gets its own mean, scale and networks. The rates, which are few and do not
depend on the network, stay those of the whole data, and so does the law of any hidden cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netfield.inference.penalty import cross_validation_curve, subject_folds
from netfield.kernels.precision.solver import GlassoResult, deviance
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.path import PathSegment, Shrinkage
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError
from netfield.runtime.run import Run


def _refits(
    path: list[PathSegment], shrinkage: Shrinkage, subjects: Mask
) -> Iterator[tuple[CompletedData, Floats, list[GlassoResult]]]:
    """Yield for each segment its data, and the mean and networks of the given subjects alone."""
    for segment in path:
        completed = segment.completed
        mean = completed.whitened.mean_of(subjects)
        covariance, overall = (
            completed.covariance_of(mean, subjects),
            completed.covariance.diagonal(),
        )
        # A taxon that these subjects all lack joins no edge, and borrows its variance.
        flat = np.flatnonzero(covariance.diagonal() < 1e-12 * overall)
        covariance[flat] = covariance[:, flat] = 0.0
        covariance[flat, flat] = overall[flat]
        yield completed, mean, list(shrinkage.solve(covariance, segment.penalties))


def cross_validate(
    path: list[PathSegment], shrinkage: Shrinkage, n_folds: int, run: Run
) -> tuple[Floats, Floats, bool]:
    """Return the held-out negative log-likelihood per sample, its error, and convergence."""
    sizes = np.bincount(path[0].completed.samples.subject, path[0].completed.rows)
    fold_of = subject_folds(len(sizes), n_folds, run.rng)

    def score(fold: int) -> tuple[list[float], bool]:
        held_out, losses, converged = fold_of == fold, [], True
        for completed, mean, networks in _refits(path, shrinkage, ~held_out):
            covariance = completed.covariance_of(mean, held_out)
            n, p = sizes[held_out].sum(), len(covariance)
            constant = p * (completed.log_det[held_out].sum() + n * np.log(2 * np.pi))
            losses += [(n * deviance(network, covariance) + constant) / 2 for network in networks]
            converged &= all(network.converged for network in networks)
        return losses, converged

    losses, converged = zip(*run.map(score, range(n_folds), "Folds"), strict=True)
    counts = np.maximum(np.bincount(fold_of, sizes), 1.0)
    return *cross_validation_curve(np.array(losses), counts), all(converged)


def pair_codes(network: GlassoResult) -> Ints:
    """Return one number for each edge."""
    return network.source * len(network.diagonal) + network.target


@dataclass(frozen=True, eq=False)
class SubsampleEdges:
    """The edges that each subsample of subjects selects, at each penalty."""

    edges: list[list[Ints]]  # [subsample][penalty], as pair codes
    converged: bool

    def _pooled(self, index: int) -> Ints:
        return np.concatenate([subsample[index] for subsample in self.edges])

    def shares(self, index: int, network: GlassoResult) -> Floats:
        """Return the share of subsamples that select each of the network's edges."""
        counts = np.bincount(self._pooled(index), minlength=len(network.diagonal) ** 2)
        return counts[pair_codes(network)] / len(self.edges)

    def instability(self, n_pairs: int) -> Floats:
        """Return StARS's measure (Liu, Roeder and Wasserman 2010), made to rise along the path."""
        totals = []
        for index in range(len(self.edges[0])):
            shares = np.unique(self._pooled(index), return_counts=True)[1] / len(self.edges)
            totals.append(2 * shares @ (1 - shares))
        return np.maximum.accumulate(np.array(totals) / max(n_pairs, 1))


def subsample(
    path: list[PathSegment], shrinkage: Shrinkage, count: int, run: Run
) -> SubsampleEdges:
    """Refit on draws of 80% of the subjects, or of fewer that hold about 10 sqrt(n) samples.

    Those are the usual sizes for StARS, but whole subjects are drawn.
    """
    sizes = path[0].completed.samples.schedule.sizes
    if len(sizes) < 3:
        raise DataError(
            f"Stability by subject needs at least 3 subjects, and there are {len(sizes)}. Use "
            "penalty='ebic' or a number, without subsamples=."
        )
    drawn = np.clip(round(len(sizes) * min(0.8, 10 / np.sqrt(sizes.sum()))), 2, len(sizes) - 1)
    draws = [run.rng.permutation(len(sizes)) < drawn for _ in range(count)]

    def select(subjects: Mask) -> tuple[list[Ints], bool]:
        networks = [each for *_, part in _refits(path, shrinkage, subjects) for each in part]
        return list(map(pair_codes, networks)), all(each.converged for each in networks)

    edges, converged = zip(*run.map(select, draws, "Subsamples"), strict=True)
    return SubsampleEdges(list(edges), all(converged))
