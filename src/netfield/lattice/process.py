"""The lattice model with known parameters: simulation, forecasts, and large-scale curves."""

import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from netfield.containers.container import cells_of, holding, require_container
from netfield.containers.field.alignment import aligned
from netfield.containers.field.covariates import (
    FieldCovariates,
    during,
    in_cell_order,
    read_covariates,
    select,
)
from netfield.containers.field.field import Field
from netfield.containers.field.maps import Maps
from netfield.containers.field.schedule import continued
from netfield.containers.field.sites import Sites
from netfield.containers.field.tables import require_size
from netfield.containers.graph.graph import Graph
from netfield.formulas.broadcast import is_table, named_columns
from netfield.formulas.recipe import known_coefficients
from netfield.inference.process import Process, Simulator
from netfield.kernels.lattice.sampling import MAX_SWEEPS
from netfield.lattice.dynamics import MapLaw, SamplerName, Sampling
from netfield.lattice.given import carried
from netfield.lattice.graph_map import as_maps, with_states
from netfield.lattice.regressors import CovariateEncoding, filled
from netfield.lattice.structure import (
    CENTERINGS,
    Centering,
    NeighborSetting,
    Structure,
    checked_neighbors,
    placed,
    sites_of_graph,
)
from netfield.runtime.arrays import Floats, read_only
from netfield.runtime.errors import DataError, listing
from netfield.runtime.rng import Rng, generator
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count, number, one_of
from netfield.tables.arrays import as_numbers, rectangular
from netfield.tables.inputs import (
    ByName,
    CovariateValues,
    Named,
    Values,
)


def _by_class(values: Any, classes: Any, name: str, setting: str) -> Floats:
    """Return a coefficient for each class of neighbors."""
    if classes is None:
        if values is not None:
            raise ValueError(f"{name} needs {setting}, which says whose states count.")
        return np.empty(0)
    if not isinstance(classes, dict):
        return np.array([number(values, name)])
    if not isinstance(values, Mapping) or set(values) != set(classes):
        raise ValueError(f"{name} must be a dict with a number for each of {listing(classes)}.")
    return np.array([number(values[key], f"{name}[{key!r}]") for key in classes])


class LatticeProcess(Process[Field]):
    """A centered spatio-temporal autologistic process with known parameters.

    Parameters
    ----------
    coords : array_like, shape (sites, 2), optional
        Without them, the sites are the nodes of the graph of neighbors.
    neighbors, past_neighbors, centering, absorbing
        As for `LatticeAutologistic`.
    beta : sequence or mapping
        The intercept, then a coefficient for each covariate. A mapping names the covariates, among
        which ``x``, ``y``, ``time`` and ``gap`` need no values.
    spatial : float, or dict by class
        The coupling with each neighbor, unless ``neighbors`` is None.
    temporal : float or sequence, optional
        The coefficient of a site's own state at each lag, latest first.
    past_effect : float, or dict by class, optional
        The coefficient of the number of ones among ``past_neighbors``.
    plots : array_like, shape (sites,), optional
        Each site's plot.
    covariates : mapping or table, optional
        The values that `simulate` uses unless it is given others.

    Examples
    --------
    >>> coords = np.argwhere(np.ones((20, 20)))
    >>> process = nf.LatticeProcess(
    ...     coords, neighbors=nf.neighbors.cross(1, 2), beta=[-1.4], spatial=0.5, temporal=0.5
    ... )
    >>> process.simulate(n_times=16, initial=0.1, rng=0).states.shape
    (16, 400)
    """

    _container: ClassVar[type] = Field
    _dynamics: MapLaw
    _beta: Floats
    _encoding: CovariateEncoding
    _surface: Floats | None = None  # at the sorted sites, if one was fitted
    _maps: Maps  # its sites, times and covariates, without states

    def __init__(
        self,
        coords: ArrayLike | None = None,
        *,
        neighbors: NeighborSetting | None,
        beta: Named,
        spatial: float | ByName | None = None,
        temporal: ArrayLike | None = None,
        past_neighbors: NeighborSetting | None = None,
        past_effect: float | ByName | None = None,
        centering: Centering = "two-step",
        absorbing: bool = False,
        plots: Values | None = None,
        covariates: CovariateValues | None = None,
    ) -> None:
        one_of(centering, "centering", CENTERINGS)
        one_of(absorbing, "absorbing", (False, True))
        lags = np.atleast_1d(as_numbers([] if temporal is None else temporal, "temporal", (0, 1)))
        if absorbing and len(lags):
            raise ValueError("With absorbing=True a site at 1 stays 1; leave out temporal.")
        around = checked_neighbors(neighbors, "neighbors")
        before = checked_neighbors(past_neighbors, "past_neighbors")
        sites = sites_of_graph([around, before], plots) if coords is None else Sites(coords, plots)
        self._beta, recipe = known_coefficients(beta)
        self._encoding = CovariateEncoding(recipe)
        self._maps = Maps(np.empty((0, len(sites))), sites, pd.RangeIndex(0, name="time"), {})
        self._maps = replace(self._maps, covariates=self._read(covariates, None))
        around = placed(around, self._maps, "neighbors")
        before = placed(before, self._maps, "past_neighbors")
        structure = Structure(sites, around, before, len(lags), centering, bool(absorbing))
        past = _by_class(past_effect, before, "past_effect", "past_neighbors")
        present = _by_class(spatial, around, "spatial", "neighbors")
        self._dynamics = MapLaw(structure, past, present, lags)
        structure.names(recipe.names)  # refuses a clash
        for doubt in structure.doubts():
            warnings.warn(doubt, stacklevel=2)

    @classmethod
    def _fitted(
        cls, maps: Maps, structure: Structure, encoding: CovariateEncoding, values: Floats
    ) -> Self:
        parts = encoding.recipe.names, structure.past_names, structure.spatial_names
        process = cls.__new__(cls)
        process._beta, *others = np.split(values, np.cumsum([len(part) for part in parts]))
        process._dynamics, process._encoding = MapLaw(structure, *others), encoding
        process._maps = replace(maps, states=np.empty((0, len(maps.sites))))
        return process

    def _with_surface(self, surface: Floats) -> Self:
        process = copy(self)
        process._surface = surface
        return process

    @property
    def params(self) -> "pd.Series[float]":
        """The parameters, named as in a fit."""
        law = self._dynamics
        values = np.concatenate([self._beta, law.past, law.spatial, law.temporal])
        return pd.Series(values, law.structure.names(self._encoding.recipe.names))

    def _with_params(self, values: Floats) -> Self:
        process, law = copy(self), self._dynamics
        ends = np.cumsum([len(self._beta), len(law.past), len(law.spatial)])
        process._beta, *others = np.split(values, ends)
        process._dynamics = MapLaw(law.structure, *others)
        return process

    @property
    def coords(self) -> Floats | None:
        """The (sites, 2) coordinates, or None if there are none."""
        return read_only(self._sites.coords) if self._sites.located else None

    @property
    def _sites(self) -> Sites:
        return self._maps.sites

    def _read(self, given: Any, n_times: int | None) -> FieldCovariates:
        """Read a ``covariates=`` argument. A bare array has the variables along its last axis."""
        if given is None:
            return {}
        recipe, n_sites = self._encoding.recipe, len(self._sites)
        names = recipe.variables
        if is_table(given):
            given = in_cell_order(given, self._sites, self._maps.times.name)
        elif not isinstance(given, Mapping):
            given = aligned(given, self._sites.known_ids, "covariates")
            # A lone column is one variable by site, as a design matrix has it.
            is_column = rectangular(given, "covariates").shape == (n_sites, 1)
            given = named_columns(given, names, axes=1 if is_column else 2)
        covariates = read_covariates(given, n_times, n_sites, self._maps.site_names())
        if recipe.positional and covariates and len(select(covariates, names)) < len(names):
            if len(covariates) != len(names):
                raise DataError(
                    f"beta has {len(names)} coefficients after the intercept, but covariates has "
                    f"{len(covariates)} columns. Give one for each, or give beta as a mapping."
                )
            covariates |= zip(names, list(covariates.values()), strict=True)
        return covariates

    def _offsets(
        self, maps: Maps, first: int, end: int, given: FieldCovariates | None = None
    ) -> Floats:
        """Return the covariates' part of the logit at the sorted sites, for a range of maps."""
        offsets = np.tensordot(self._beta, self._encoding.columns(maps, first, end, given), 1)
        if self._surface is not None:
            offsets = offsets + carried(self._surface, self._sites, maps.sites)
        return np.broadcast_to(offsets, (end - first, len(maps.sites)))

    def _on(self, data: Field | Graph) -> tuple[Maps, MapLaw, Floats]:
        """Return data as maps, the law on their sites, and the offsets of their modelled maps."""
        require_container(data, self._container, "This")
        maps = as_maps(data, self._encoding.recipe.variables)
        maps.require_clock_of(self._maps, self._encoding.recipe.variables)
        law = replace(self._dynamics, structure=self._dynamics.structure.on(maps))
        memory = law.structure.memory
        if len(maps.times) < memory:
            raise DataError(f"The process looks {memory} maps back; the field has fewer.")
        return maps, law, self._offsets(maps, memory, len(maps.times))

    def _initial(self, initial: Any) -> Floats:
        shape = (self._dynamics.structure.memory, len(self._sites))
        chances = as_numbers(
            aligned(initial, self._sites.known_ids, "initial"), "initial", (0, 1, 2)
        )
        if chances.shape not in ((), shape[1:], shape) or np.any((chances < 0) | (chances > 1)):
            raise DataError(
                f"initial must be a probability, or a map of {shape[1]} states (0 or 1) or "
                f"probabilities, or {shape[0]} such maps."
            )
        return self._sites.to_sorted(np.broadcast_to(chances, shape))

    def simulate(
        self,
        n_times: int = 16,
        *,
        initial: ArrayLike = 0.1,
        covariates: CovariateValues | None = None,
        sampler: SamplerName = "perfect",
        sweeps: int = 100,
        max_sweeps: int = MAX_SWEEPS,
        rng: Rng = None,
    ) -> Field:
        """Draw a sequence of maps.

        Parameters
        ----------
        n_times : int
            The number of maps, counting the initial ones: one for each lag. A process that does
            not depend on its past has none, and draws every map from the model.
        initial : float or array_like
            The probability of a 1 in the initial maps, or their states or probabilities by site.
        covariates : mapping or table, optional
            Each holds a value by site, by time, or an array of (n_times, sites).
        sampler : {"perfect", "pgs", "gibbs"}
            ``"perfect"`` draws each map exactly. ``"gibbs"`` runs ``sweeps`` sweeps from the map
            before. ``"pgs"`` draws the first map exactly, and the later ones by Gibbs sampling.
        sweeps : int
        max_sweeps : int
            The budget of a perfect draw, past which it raises RuntimeError.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Field
        """
        memory, sampling = self._dynamics.structure.memory, Sampling(sampler, sweeps, max_sweeps)
        n_times = count(n_times, "n_times", max(memory, 1))
        require_size(n_times, len(self._sites))
        given = self._read(covariates, n_times)
        first, stream = self._initial(initial), generator(rng)

        def draw() -> Floats:
            offsets = self._offsets(self._maps, memory, n_times, during(given, memory, n_times))
            drawn = self._dynamics.trajectory(offsets, first, sampling, stream)
            return self._sites.from_sorted(drawn).astype(np.float64)

        states = attend(draw, n_times * len(self._sites))
        times, stated = continued(self._maps.times, n_times), self._maps.stated
        stated = None if stated is None or len(stated) < n_times else stated[:n_times]
        held = during(self._maps.covariates, 0, n_times)
        return holding(Field, Maps(states, self._sites, times, held | given, stated))

    def _simulator(self, data: Any, sampling: Sampling | None = None) -> Simulator[Any]:
        maps, law, offsets = self._on(data)
        initial, unobserved = law.history(maps)[: law.structure.memory], np.isnan(maps.states)
        offsets = filled(offsets) if len(offsets) else offsets

        def draw(rng: np.random.Generator) -> Any:
            drawn = law.trajectory(offsets, initial, sampling or Sampling(), rng)
            return with_states(data, np.where(unobserved, np.nan, maps.sites.from_sorted(drawn)))

        return draw

    def forecast(
        self,
        field: Field,
        steps: int = 1,
        *,
        covariates: CovariateValues | None = None,
        draws: int = 200,
        sampler: SamplerName = "perfect",
        sweeps: int = 100,
        max_sweeps: int = MAX_SWEEPS,
        rng: Rng = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Floats:
        """Return each site's probability of being 1 at the times after a field's last.

        Parameters
        ----------
        field : Field
            The maps so far. A missing state is drawn at the prevalence of its map.
        steps : int
        covariates : mapping or table, optional
            Values at the ``steps`` future times. Those that vary only by site carry over, and the
            time itself continues at its usual step. A table with coordinates may be in any order.
            With ``C(time)``, a time that was not fitted has the intercept of the last one that was.
        draws : int
            The number of simulated futures. The error of each probability is below
            ``0.5 / sqrt(draws)``, and mostly far below.
        sampler, sweeps, max_sweeps, rng
            As for `simulate`.
        n_jobs, progress
            As for `LatticeAutologistic.fit`.

        Returns
        -------
        ndarray, shape (steps, sites)
        """
        law, sampling = self._dynamics, Sampling(sampler, sweeps, max_sweeps)
        require_container(field, self._container, "This")
        maps, memory = as_maps(field, self._encoding.recipe.variables), law.structure.memory
        maps.require_clock_of(self._maps, self._encoding.recipe.variables)
        located = self._sites.located
        if not (
            np.array_equal(maps.sites.coords, self._sites.coords)
            if located
            else maps.sites.labels().equals(self._sites.labels())
        ):
            raise DataError(
                "The field must have the sites of the process, in the same order. Sort its table "
                f"as {'process.coords is' if located else 'that of the fit was'}."
            )
        if (now := len(maps.times)) < memory:
            raise DataError(f"The process looks {memory} maps back; the field has fewer.")
        steps = count(steps, "steps")
        require_size(steps, len(maps.sites))
        fixed = {name: each for name, each in self._maps.covariates.items() if len(each.rows) == 1}
        given = self._read(covariates, steps)
        self._encoding.recipe.require_used(covariates)
        maps = replace(maps, covariates=fixed | maps.covariates)
        run, draws = Run(rng, n_jobs, progress), count(draws, "draws")

        def risks() -> Floats:
            offsets = self._offsets(maps, now, now + steps, given)
            history = law.history(maps)[now - memory :]
            return self._sites.from_sorted(law.mean_risks(offsets, history, sampling, draws, run))

        return attend(risks, (now + steps) * len(maps.sites))

    def curves(self, field: Field) -> pd.DataFrame:
        """Compare a field's prevalence with the large-scale structure, equations (18) to (20).

        Parameters
        ----------
        field : Field
            With the covariates of the process.

        Returns
        -------
        DataFrame
            A row for each time after the initial ones, with means over the sites observed then:
            ``L``, the probability from the covariates alone; ``C``, the probability given the
            past as well; and ``D``, the share of ones. Good centering keeps ``D`` near ``C``.
        """
        return attend(lambda: self._curves(field), cells_of(field))

    def _curves(self, field: Field) -> pd.DataFrame:
        maps, law, offsets = self._on(field)
        history, observed = law.history(maps), ~np.isnan(maps.sites.to_sorted(maps.states))
        rows = {}
        for t, offset in enumerate(filled(offsets) if len(offsets) else (), law.structure.memory):
            if observed[t].any():
                curves = expit(offset), law.expected(offset, history[:t]), history[t]
                rows[t] = [values[observed[t]].mean() for values in curves]
        return pd.DataFrame(list(rows.values()), maps.times[list(rows)], ["L", "C", "D"])

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<LatticeProcess on {len(self._sites)} sites: {values}>"
