"""Names, settings and labels as JSON, and the checked reading of a document's entries."""

import datetime
import zoneinfo
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.inference.saving.archive import DamageError
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, shown

_Entry = TypeVar("_Entry")
Record = dict[str, Any]
Shape = tuple[int | None, ...]  # None stands for any length


def tagged(value: Any) -> Any:
    """Return a name or a setting in a form that keeps its type."""
    match value:
        case np.datetime64():
            return tagged(pd.Timestamp(value))
        case np.timedelta64() | datetime.timedelta():
            return {"duration": pd.Timedelta(value).isoformat()}
        case None | str() | int() | float() | np.integer() | np.floating() | np.bool_():
            return value
        case np.ndarray() if value.dtype.kind in "fiub":
            return value
        case list():
            return list(map(tagged, value))
        case tuple():
            return {"tuple": list(map(tagged, value))}
        case Mapping():
            return {"mapping": [[tagged(key), tagged(each)] for key, each in value.items()]}
        case datetime.datetime():
            zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
            return {"datetime": value.isoformat(), "zone": zone}
        case datetime.date():
            return {"date": value.isoformat()}
        case pd.Period():
            return {"period": value.start_time.isoformat(), "frequency": value.freqstr}
    raise DataError(
        f"A saved fit cannot hold the name {shown(value)}, which is a {type(value).__name__}. "
        "Use text, numbers or dates as names, and fit again."
    )


def tagged_labels(index: "pd.Index[Any] | None") -> Record | None:
    if index is None:
        return None
    kind = "inferred"
    if isinstance(index, pd.RangeIndex | pd.MultiIndex):
        kind = "range" if isinstance(index, pd.RangeIndex) else "levels"
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        kind = index.unit
    elif index.dtype == object:
        kind = "object"
    return {"type": kind, "names": tagged(list(index.names)), "values": tagged(index.tolist())}


class Section:
    """An object of the document. Each method reads one entry, or names what is wrong with it."""

    def __init__(self, entries: Any, arrays: Mapping[str, NDArray[Any]], place: str = "") -> None:
        if not isinstance(entries, dict):
            raise DamageError(f"{place[:-1]} is not an object")
        self._entries, self._arrays, self._place = entries, arrays, place

    def require(self, holds: object, key: str, expected: str) -> None:
        if not holds:
            raise DamageError(f"{self._place}{key} is not {expected}")

    def _entry(self, key: str) -> Any:
        self.require(key in self._entries, key, "there")
        return self._entries[key]

    def optional(self, read: Callable[..., _Entry], key: str, *arguments: Any) -> _Entry | None:
        """Return None for an entry that is null or absent."""
        return None if self._entries.get(key) is None else read(key, *arguments)

    def section(self, key: str) -> "Section":
        return Section(self._entry(key), self._arrays, f"{self._place}{key}/")

    def sections(self, key: str) -> list["Section"]:
        self.require(isinstance(entries := self._entry(key), list), key, "a list")
        place = f"{self._place}{key}"
        return [Section(each, self._arrays, f"{place}/{k}/") for k, each in enumerate(entries)]

    def _untagged(self, value: Any) -> Any:
        match value:
            case list():
                return list(map(self._untagged, value))
            case {"npy": str(name)}:
                if name not in self._arrays:
                    raise DamageError(f"it has no member {name}")
                return self._arrays[name]
            case {"float": "nan" | "inf" | "-inf" as word}:
                return float(word)
            case {"tuple": list(items)}:
                return tuple(self._untagged(items))
            case {"mapping": list(pairs)}:
                return dict(self._untagged(pairs))
            case {"datetime": str(text), "zone": zone}:
                moment = pd.Timestamp(text)
                return moment if zone is None else moment.tz_convert(zoneinfo.ZoneInfo(zone).key)
            case {"date": str(text)}:
                return datetime.date.fromisoformat(text)
            case {"duration": str(text)}:
                return pd.Timedelta(text)
            case {"period": str(text), "frequency": str(frequency)}:
                return pd.Period(text, frequency)
            case dict():
                raise DamageError(f"{self._place} holds the unknown value {shown(value)}")
        return value

    def value(self, key: str, kind: Any = object, expected: str = "") -> Any:
        value = self._untagged(self._entry(key))
        self.require(isinstance(value, kind), key, expected)
        return value

    def flag(self, key: str) -> bool:
        return bool(self.value(key, bool, "true or false"))

    def number(self, key: str) -> float:
        return float(self.value(key, int | float, "a number"))

    def count(self, key: str, least: int = 0, most: int = 2**64) -> int:
        value: int = self.value(key, int, "a whole number")
        self.require(least <= value <= most, key, f"between {least} and {most}")
        return value

    def text(self, key: str, options: Collection[str] | None = None) -> Any:
        value = self.value(key, str, "text")
        self.require(options is None or value in options, key, f"one of {list(options or ())}")
        return value

    def texts(self, key: str) -> tuple[str, ...]:
        values = self.value(key, list, "a list")
        self.require(all(isinstance(each, str) for each in values), key, "a list of texts")
        return tuple(values)

    def mapping(self, key: str) -> dict[Any, Any]:
        return dict(self.value(key, dict, "a mapping"))

    def array(self, key: str, kinds: str, shape: Shape) -> NDArray[Any]:
        array: NDArray[Any] = self.value(key, np.ndarray, "an array")
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        self.require(fits, key, f"of the shape {shape}".replace("None", "any"))
        self.require(array.dtype.kind in kinds, key, "of the right type")
        return array

    def floats(self, key: str, *shape: int | None) -> Floats:
        return self.array(key, "f", shape)

    def positions(self, key: str, among: int, length: int | None = None) -> Ints:
        array = self.array(key, "i", (length,))
        self.require(np.all((array >= 0) & (array < among)), key, f"within 0 to {among - 1}")
        return array

    def pairs(self, among: int) -> tuple[Ints, Ints]:
        source = self.positions("source", among)
        return source, self.positions("target", among, len(source))

    def labels(self, key: str) -> "pd.Index[Any]":
        saved = self.section(key)
        kind = saved.text("type", ("inferred", "object", "range", "levels", "s", "ms", "us", "ns"))
        names, values = (saved.value(each, list, "a list") for each in ("names", "values"))
        if kind == "levels":
            return pd.MultiIndex.from_tuples(values, names=names)
        dtype = object if kind == "object" else None
        index: Any = pd.Index(values, dtype=dtype, tupleize_cols=False)
        if kind == "range":
            start = values[0] if values else 0
            step = values[1] - start if len(values) > 1 else 1
            index = pd.RangeIndex(start, start + step * len(values), step)
        elif kind not in ("inferred", "object"):
            index = index.as_unit(kind)
        labels: pd.Index[Any] = index.set_names(names)
        return labels
