"""Gibbs and perfect sampling of a binary Markov random field on a graph."""

import threading
import weakref
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from netfield.kernels import checks
from netfield.kernels._core.lattice import Chain, Sampler, unchanged
from netfield.kernels.lattice import neighbor_graph
from netfield.runtime.arrays import Bits, Floats, Matrix
from netfield.runtime.errors import DataError
from netfield.runtime.rng import Rng, stream_key
from netfield.runtime.settings import count, number

__all__ = ["MAX_SWEEPS", "GibbsChain", "Sampler", "draw_perfectly", "gibbs", "perfect_sample"]

MAX_SWEEPS = 2**14
MAX_COUPLING = 1e12

_DOUBLE, _BYTE = np.dtype(np.float64), np.dtype(np.uint8)
_COMPRESSED = (sparse.csr_array, sparse.csr_matrix)

# By the identity of a live matrix: a weak reference, its shape, its arrays' bytes and its sampler.
_colored: dict[int, tuple[object, tuple[int, int], tuple[bytes, ...], Sampler]] = {}


def _sampler(adjacency: Any, sites: int) -> Sampler:
    """Return the sampler of a matrix. A sparse one is checked and colored once, till it changes."""
    if not isinstance(adjacency, _COMPRESSED):
        return _checked_sampler(adjacency, sites)
    arrays: tuple[Any, ...] = adjacency.indptr, adjacency.indices, adjacency.data
    kept = _colored.get(key := id(adjacency))
    if kept and kept[1] == adjacency.shape == (sites, sites) and unchanged(arrays, kept[2]):
        return kept[3]
    sampler = _checked_sampler(adjacency, sites)
    watch = weakref.ref(adjacency, partial(_colored.pop, key))
    _colored[key] = watch, (sites, sites), tuple(array.tobytes() for array in arrays), sampler
    return sampler


def _checked_sampler(adjacency: Any, sites: int) -> Sampler:
    # Nearly every matrix is already in order, and the compiled check of that is the fastest.
    if (
        isinstance(adjacency, _COMPRESSED)
        and adjacency.shape == (sites, sites)
        and adjacency.indptr.shape == (sites + 1,)
        and adjacency.indices.shape == adjacency.data.shape
        and _fits_32_bits(adjacency.indptr)
        and _fits_32_bits(adjacency.indices)
        and (adjacency.data == 1).all()
    ):
        with suppress(ValueError):
            return Sampler.from_rows(adjacency.indptr, adjacency.indices)
    # Before any conversion, which would allocate by the shape.
    if sparse.issparse(adjacency):
        _require_sites(cast(Any, adjacency).shape, sites)
    matrix = neighbor_graph.adjacency(adjacency, "adjacency")
    _require_sites(matrix.shape, sites)
    return Sampler.from_rows(matrix.indptr, matrix.indices)


def _require_sites(shape: tuple[int, ...], sites: int) -> None:
    if shape != (sites, sites):
        raise DataError(f"adjacency has shape {shape}, but field has {sites} sites.")


def _fits_32_bits(indices: Any) -> bool:
    return bool(
        indices.dtype == np.int32
        or (indices.dtype == np.int64 and indices.view(np.uint64).max(initial=0) < 2**31)
    )


def _logits(field: ArrayLike) -> Floats:
    # On a small graph the full check would take longer than the draw. The kernel refuses NaN.
    if (
        type(field) is np.ndarray
        and field.dtype is _DOUBLE
        and field.ndim == 1
        and 0 < len(field) <= checks.MAX_INDEX
    ):
        return field
    return _checked_logits(field)


def _checked_logits(field: ArrayLike) -> Floats:
    return checks.floats(field, "field", (None,), finite=False)


def _state(state: ArrayLike, shape: tuple[int, ...]) -> Bits:
    if (
        type(state) is np.ndarray
        and state.dtype is _BYTE
        and state.shape == shape
        and not state.tobytes().translate(None, b"\0\1")  # nothing else is left
    ):
        return state
    return checks.bits(state, "state", shape)


def _coupling(value: float) -> list[float]:
    if type(value) is float and -MAX_COUPLING <= value <= MAX_COUPLING:
        return [value]
    return [number(value, "coupling", -MAX_COUPLING, MAX_COUPLING)]


def draw_perfectly(
    sampler: Sampler, field: Floats, coupling: list[float], max_sweeps: int, key: int
) -> Bits:
    """Return an exact draw, or raise if the chains have not met within the budget."""
    state = sampler.perfect(field, coupling, max_sweeps, key)
    if state is None:
        raise RuntimeError(
            f"Perfect sampling did not coalesce within {max_sweeps:,} sweeps: the coupling is too "
            "strong, probably past the phase transition. Raise max_sweeps, or use Gibbs sampling "
            "(sampler='gibbs' for a process), whose draws then depend on their start."
        )
    return state


def gibbs(
    field: ArrayLike,
    adjacency: Matrix,
    coupling: float,
    state: ArrayLike,
    sweeps: int = 100,
    rng: Rng = None,
) -> Bits:
    """Run a Gibbs sampler with ``logit_i = field_i + coupling * (ones among i's neighbors)``.

    A sweep redraws every site once, one color of the graph after another.

    Parameters
    ----------
    field : array_like, shape (sites,)
        Plus or minus infinity holds a site at 1 or 0.
    adjacency : sparse or dense matrix, shape (sites, sites)
        Symmetric, of zeros and ones, with an empty diagonal.
    coupling : float
        Of either sign.
    state : array_like, shape (sites,)
        The zeros and ones to start from. It is not changed.
    sweeps : int
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of uint8, shape (sites,)
        The state after the last sweep.
    """
    logits = _logits(field)
    start = _state(state, logits.shape)
    sweeps = count(sweeps, "sweeps", 0)
    sampler = _sampler(adjacency, len(logits))
    try:
        return sampler.gibbs(logits, _coupling(coupling), start, sweeps, stream_key(rng))
    except ValueError:
        _checked_logits(logits)  # which names the place of a NaN
        raise


class GibbsChain:
    """A Gibbs sampler that keeps its state, for a few sweeps at a time inside a loop of your own.

    Its law is that of `gibbs`. How the sweeps are divided among calls does not change the draws.

    Parameters
    ----------
    adjacency : sparse or dense matrix, shape (sites, sites)
        Symmetric, of zeros and ones, with an empty diagonal. It is copied.
    state : array_like, shape (sites,), optional
        The zeros and ones to start from; by default all zeros.
    rng : int or numpy.random.Generator, optional
        Drawn from once, now.

    Examples
    --------
    >>> chain = nf.kernels.GibbsChain([[0, 1], [1, 0]], rng=0)
    >>> chain.run([np.inf, -50.0], coupling=100.0, sweeps=2)
    >>> chain.state
    array([1, 1], dtype=uint8)
    """

    def __init__(self, adjacency: Matrix, state: ArrayLike | None = None, rng: Rng = None) -> None:
        matrix = neighbor_graph.adjacency(adjacency, "adjacency")
        self._sites = matrix.shape[0]
        start = np.zeros(self._sites, _BYTE) if state is None else _state(state, (self._sites,))
        graph = Sampler.from_rows(matrix.indptr, matrix.indices)
        self._chain = Chain(graph, start, stream_key(rng))
        self._turn = threading.RLock()

    def run(self, field: ArrayLike, coupling: float, sweeps: int = 1) -> None:
        """Move the chain on. After Ctrl-C it is where it had got to, and can go on.

        Parameters
        ----------
        field, coupling
            As for `gibbs`. They may differ from call to call.
        sweeps : int
        """
        logits = _logits(field)
        if len(logits) != self._sites:
            raise DataError(f"field has {len(logits)} sites, but the chain has {self._sites}.")
        strength, sweeps = _coupling(coupling)[0], count(sweeps, "sweeps", 0)
        try:
            with self._turn:
                self._chain.run(logits, strength, sweeps)
        except ValueError:
            _checked_logits(logits)  # which names the place of a NaN
            raise

    @property
    def state(self) -> Bits:
        """A copy of the present zeros and ones."""
        with self._turn:
            return self._chain.state()


def perfect_sample(
    field: ArrayLike,
    adjacency: Matrix,
    coupling: float,
    rng: Rng = None,
    max_sweeps: int = MAX_SWEEPS,
) -> Bits:
    """Draw exactly from the law that `gibbs` converges to, by coupling from the past.

    Two chains bound all others, so the coupling may have either sign.

    Parameters
    ----------
    field, adjacency, coupling, rng
        As for `gibbs`.
    max_sweeps : int
        How far into the past to reach before giving up.

    Returns
    -------
    ndarray of uint8, shape (sites,)

    Raises
    ------
    RuntimeError
        If the chains have not met within ``max_sweeps``, as happens past the phase transition.
        Retrying with other seeds until one succeeds would bias the draws; raise the budget.
    """
    logits = _logits(field)
    if max_sweeps is not MAX_SWEEPS:
        max_sweeps = count(max_sweeps, "max_sweeps")
    sampler = _sampler(adjacency, len(logits))
    try:
        return draw_perfectly(sampler, logits, _coupling(coupling), max_sweeps, stream_key(rng))
    except ValueError:
        _checked_logits(logits)  # which names the place of a NaN
        raise
