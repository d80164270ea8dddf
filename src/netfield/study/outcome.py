"""What is kept of a replicate: the named numbers in its result, or its error.

Results are recognized by their attributes, so that a worker starts without importing pandas.
"""

import sys
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from netfield.runtime.arrays import Floats
from netfield.runtime.errors import listing

FIELDS = ("estimate", "se", "lower", "upper", "pvalue")

Note: TypeAlias = tuple[str, str]  # the class and the message of an exception or a warning


class ResultLabels(NamedTuple):
    """The row and column labels of a replicate's numbers."""

    fields: tuple[str, ...]
    names: tuple[str, ...]


class Outcome(NamedTuple):
    """One replicate of one scenario. It has a layout and numbers, or else an error."""

    scenario: int
    replicate: int
    layout: ResultLabels | None
    numbers: bytes | None  # little-endian doubles, field after field
    error: Note | None
    warnings: tuple[Note, ...]
    seconds: float
    traceback: str = ""

    def by_label(self) -> dict[tuple[str, str], float]:
        """Return the numbers by field and name."""
        if self.layout is None or self.numbers is None:
            return {}
        labels = [(field, name) for field in self.layout.fields for name in self.layout.names]
        return dict(zip(labels, np.frombuffer(self.numbers, "<f8").tolist(), strict=True))


_Table: TypeAlias = tuple[tuple[str, ...], dict[str, Any]]  # names, and a column for each field


def pack(result: object) -> tuple[ResultLabels, bytes]:
    """Reduce whatever a study's function returned to labelled numbers."""
    names, columns = _table(result)
    layout = _layout(tuple(columns), names)
    numbers = np.array([columns[field] for field in layout.fields], dtype="<f8")
    if numbers.shape != (len(columns), len(names)):
        raise ValueError("The function's result must hold one number for each of its names.")
    return layout, numbers.tobytes()


@lru_cache(64)  # replicates then share one object, which is checked once and pickled once a batch
def _layout(fields: tuple[str, ...], names: tuple[str, ...]) -> ResultLabels:
    if not names:
        raise ValueError("The function returned no numbers.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"The function returned more than one number named {listing(repeated)}.")
    return ResultLabels(tuple(sorted(fields, key=FIELDS.index)), names)


def _table(result: Any) -> _Table:
    # First, since even looking for a fit's `params` builds a Series.
    estimates: Any = getattr(result, "_estimates", None)
    if _has_wald_inference(result.__class__, estimates.__class__) and estimates.freedom is None:
        return estimates.names, {"estimate": estimates.values, "se": estimates.errors}
    if isinstance(result, Mapping):
        return _from_mapping(result)
    if _is_number(result) or isinstance(result, np.ndarray):
        return _from_mapping({"value": result})
    if hasattr(result, "iloc"):
        return _from_frame(result if result.ndim == 2 else result.to_frame("estimate"))
    if hasattr(result.__class__, "params") or hasattr(result, "params"):
        return _from_fit(result)
    if hasattr(result, "statistic") and hasattr(result, "pvalue"):
        return ("statistic",), {"estimate": [result.statistic], "pvalue": [result.pvalue]}
    if hasattr(result, "_asdict"):
        return _from_mapping(result._asdict())
    if isinstance(result, tuple | list):
        if all(map(_is_number, result)):
            return _from_mapping({"value": result})
        return _joined([_table(part) for part in result])
    raise TypeError(
        f"The function returned a {type(result).__name__}. Return a fit, a test, a dict of "
        "numbers, a frame with an 'estimate' column, or a tuple of these."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, float | int | np.bool_ | Real)


def _from_mapping(result: Any) -> _Table:
    names, values = [], []
    for name, value in result.items():
        if _is_number(value) or value is None:
            names.append(str(name))
            values.append(value)
            continue
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"The function returned a {type(value).__name__} as {name!r}, where a number "
                "belongs. To return a fit with other numbers, write: return fit, {...}"
            )
        if hasattr(value, "iloc") and array.ndim == 1:
            names += [f"{name}[{key}]" for key in value.index]
        else:
            places = (",".join(map(str, place)) for place in np.ndindex(array.shape))
            names += [f"{name}[{place}]" if place else str(name) for place in places]
        values += array.ravel().tolist()
    return tuple(names), {"estimate": values}


def _from_frame(frame: Any) -> _Table:
    if "estimate" not in frame.columns or ("lower" in frame.columns) != ("upper" in frame.columns):
        raise ValueError(
            "A frame that the function returns needs the column 'estimate', and may have 'se', "
            f"'pvalue', and 'lower' with 'upper'; this one has {listing(frame.columns)}."
        )
    given = [field for field in FIELDS if field in frame.columns]
    columns = {field: frame[field].to_numpy(float, na_value=np.nan) for field in given}
    return tuple(map(str, frame.index)), columns


@lru_cache(64)
def _has_wald_inference(fit: type, estimates: type) -> bool:
    """Tell a netfield fit whose intervals and p-values follow from its standard errors."""
    base = sys.modules.get("netfield.inference.fit")
    if base is None or estimates is not base.Estimates:
        return False
    inherited = ("params", "bse", "pvalues", "conf_int")
    return all(getattr(fit, name, None) is getattr(base.Fit, name) for name in inherited)


def _as_array(values: Any) -> Floats:
    """Convert by ``to_numpy``: ``np.asarray`` makes pandas search its labels, which is slow."""
    return np.asarray(values.to_numpy() if hasattr(values, "iloc") else values)


def _from_fit(fit: Any) -> _Table:
    params = fit.params
    names, columns = _from_mapping(params if hasattr(params, "items") else {"params": params})
    for field, attribute in (("se", "bse"), ("pvalue", "pvalues")):
        if (values := getattr(fit, attribute, None)) is not None:
            columns[field] = _as_array(values)
    if hasattr(fit, "conf_int"):
        columns["lower"], columns["upper"] = _as_array(fit.conf_int()).T
    return names, columns


def _joined(tables: list[_Table]) -> _Table:
    def column(field: str) -> Floats:
        parts = [columns.get(field, [np.nan] * len(names)) for names, columns in tables]
        return np.concatenate([np.asarray(part, dtype=float) for part in parts])

    fields = {field for _, columns in tables for field in columns}
    names = tuple(name for part, _ in tables for name in part)
    return names, {field: column(field) for field in fields}
