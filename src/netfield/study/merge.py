"""``read_study`` reads a store, or merges several and names what keeps them from being one."""

import glob
import os
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

from netfield.runtime.errors import DataError, DataWarning, listing
from netfield.study import resume
from netfield.study.outcome import Outcome
from netfield.study.parts import WITNESS, Part
from netfield.study.results import Study
from netfield.study.scenarios import Labels, identity, place
from netfield.study.store import StudyHeader, locate, read

_Location: TypeAlias = str | os.PathLike[str]
_SQLITE_OWN_FILES = ("-journal", "-wal", "-shm")


class _Store(NamedTuple):
    path: Path
    header: StudyHeader
    outcomes: list[Outcome]


def read_study(store: _Location | Iterable[_Location]) -> Study:
    """Read the replicates that one store or several hold so far, without running any.

    Parameters
    ----------
    store : path, glob pattern, or list of them
        Files written by ``replicate`` in this release or an earlier one. Their study may still be
        running. The parts of a study merge into exactly the undivided one, and a ``DataWarning``
        names any part that is missing or unfinished.

    Returns
    -------
    Study

    Raises
    ------
    DataError
        If two stores overlap, or belong to different studies.
    """
    locations = [store] if isinstance(store, str | os.PathLike) else list(store)
    paths = [path for location in locations for path in _matches(location)]
    if not paths:
        raise ValueError("read_study needs at least one store; the list is empty.")
    # A part that was killed in its first write leaves an empty file, and counts as missing.
    stores = [_Store(path, *found) for path in paths if (found := read(path))]
    if not stores:
        raise DataError(f"{listing(paths)} is empty, not a netfield study store.")
    stores.sort(key=lambda one: one.header.part.k)
    for other in stores[1:]:
        _require_same_design(stores[0], other)
    grid, stores = _on_one_grid(stores)
    if len(stores) > 1:
        _require_same_function(stores, grid)
        _require_no_overlap(stores, grid)
    if gaps := _gaps(stores):
        message = f"The study is incomplete: {gaps}. The results rest on the replicates so far."
        warnings.warn(DataWarning(message), stacklevel=2)
    return Study(stores[0].header.seed, grid, (one for each in stores for one in _own(each)))


def _matches(location: _Location) -> list[Path]:
    path = Path(location).expanduser()
    if path.exists():
        return [locate(path)]
    found = [name for name in sorted(glob.glob(str(path))) if not name.endswith(_SQLITE_OWN_FILES)]
    if not found:
        raise FileNotFoundError(f"There is no store at {location}.")
    return [locate(name) for name in found]


def _own(store: _Store) -> list[Outcome]:
    return [one for one in store.outcomes if store.header.part.owns(one.replicate)]


def _different(first: _Store, second: _Store, reason: str) -> DataError:
    return DataError(f"The stores {first.path} and {second.path} hold different studies: {reason}.")


def _require_same_design(first: _Store, second: _Store) -> None:
    a, b = first.header, second.header
    if a.seed != b.seed:
        raise _different(first, second, f"their seeds are {a.seed} and {b.seed}")
    if a.grid[0].keys() != b.grid[0].keys():
        settings = " and ".join(f"({listing(header.grid[0])})" for header in (a, b))
        raise _different(first, second, f"their scenarios have the arguments {settings}")
    if a.part.n != b.part.n:
        raise DataError(
            f"The store {first.path} holds {a.part}, and {second.path} holds {b.part}. Such parts "
            "overlap or leave gaps; merge those of one division."
        )


def _on_one_grid(stores: list[_Store]) -> tuple[list[Labels], list[_Store]]:
    """Return every scenario, and the stores with theirs numbered as in that list."""
    names = stores[0].header.grid[0]
    every = {identity(labels): labels for store in stores for labels in store.header.grid}
    position = {key: k for k, key in enumerate(every)}

    def renumbered(store: _Store) -> _Store:
        ours = [position[identity(labels)] for labels in store.header.grid]
        if ours == list(range(len(ours))):
            return store
        planned = {ours[scenario]: n for scenario, n in store.header.planned.items()}
        outcomes = [one._replace(scenario=ours[one.scenario]) for one in store.outcomes]
        return _Store(store.path, store.header._replace(planned=planned), outcomes)

    grid = [{name: labels[name] for name in names} for labels in every.values()]
    return grid, [renumbered(store) for store in stores]


def _require_same_function(stores: list[_Store], grid: list[Labels]) -> None:
    seen: dict[int, tuple[_Store, Outcome]] = {}
    for store in stores:
        for witness in (one for one in store.outcomes if one.replicate == WITNESS):
            other, earlier = seen.setdefault(witness.scenario, (store, witness))
            if change := resume.difference(earlier, witness):
                releases = dict.fromkeys(each.header.created_by for each in (other, store))
                raise _different(
                    other,
                    store,
                    f"both ran {place(WITNESS, grid[witness.scenario])}, and in the second "
                    f"{change}. They were started by {' and '.join(releases)}. {resume.CHANGES} "
                    "Each store can still be read alone",
                )


def _require_no_overlap(stores: list[_Store], grid: list[Labels]) -> None:
    holders: dict[tuple[int, int], _Store] = {}
    for store in stores:
        for one in _own(store):
            if (other := holders.setdefault((one.scenario, one.replicate), store)) is not store:
                raise DataError(
                    f"The stores {other.path} and {store.path} overlap: both hold "
                    f"{place(one.replicate, grid[one.scenario])}, as {store.header.part}. Leave "
                    "one out, and give each task of a job array its own part=(k, n)."
                )


def _gaps(stores: list[_Store]) -> str:
    """Name the parts that lack some of what any part set out to run."""
    planned: dict[int, int] = {}
    for store in stores:
        for scenario, n_replicates in store.header.planned.items():
            planned[scenario] = max(n_replicates, planned.get(scenario, 0))
    if not planned:
        return ""
    held: Counter[Part] = Counter()
    for store in stores:
        held[store.header.part] += len(_own(store))
    paths = {store.header.part: store.path for store in stores}
    unfinished = [
        f"part {part.k} ({paths[part].name}) has {done} of {due}"
        for part, done in held.items()
        if done < (due := sum(len(part.share(n)) for n in planned.values()))
    ]
    n_parts = stores[0].header.part.n
    absent = [k for k in range(n_parts) if Part(k, n_parts) not in held]
    gaps = [f"of {n_parts} parts, missing: {listing(absent, 50)}"] if absent else []
    return "; ".join(gaps + ([f"unfinished: {listing(unfinished, 50)}"] if unfinished else []))
