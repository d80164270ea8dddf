"""Reduces whatever a study's function returned to labelled numbers.

Results are recognized by their attributes, so that a worker starts without importing pandas.
"""

import sys
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from netfield.runtime.arrays import Floats
from netfield.runtime.errors import listing
from netfield.study.outcome import FIELDS, Meaning, ResultLabels

_ENDS = ("source", "target")


class _Table(NamedTuple):
    names: tuple[str, ...]
    columns: dict[str, Any]  # by field
    meanings: tuple[Meaning, ...] = ()

    def each_meaning(self) -> tuple[Meaning, ...]:
        return self.meanings or (Meaning(),) * len(self.names)

    def methods(self) -> list[str]:
        return list(dict.fromkeys(one.method for one in self.meanings if one.method))


def pack(result: object) -> tuple[ResultLabels, bytes]:
    """Return the labels and the numbers of a result."""
    names, columns, meanings = _table(result)
    layout = _layout(tuple(columns), names, meanings)
    numbers = np.array([columns[field] for field in layout.fields], dtype="<f8")
    if numbers.shape != (len(columns), len(names)):
        raise ValueError("The function's result must hold one number for each of its names.")
    return layout, numbers.tobytes()


@lru_cache(64)  # replicates then share one object, which is checked once and pickled once a batch
def _layout(
    fields: tuple[str, ...], names: tuple[str, ...], meanings: tuple[Meaning, ...]
) -> ResultLabels:
    if not names:
        raise ValueError("The function returned no numbers.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"The function returned more than one number named {listing(repeated)}.")
    meanings = meanings if any(map(any, meanings)) else ()
    return ResultLabels(tuple(sorted(fields, key=FIELDS.index)), names, meanings)


def _table(result: Any) -> _Table:
    # First, since even looking for a fit's `params` builds a Series.
    estimates: Any = getattr(result, "_estimates", None)
    if _has_wald_inference(result.__class__, estimates.__class__) and estimates.freedom is None:
        columns = {"estimate": estimates.values, "se": estimates.errors} | _own_intervals(estimates)
        return _Table(estimates.names, columns, _untested(result, estimates.names))
    if isinstance(result, Mapping):
        by_method = any(map(_names_a_method, result.values()))
        return _from_methods(result) if by_method else _from_mapping(result)
    if _is_number(result) or isinstance(result, np.ndarray):
        return _from_mapping({"value": result})
    if hasattr(result, "iloc"):
        return _from_frame(result if result.ndim == 2 else result.to_frame("estimate"))
    if _is_fit(result):
        return _from_fit(result)
    if _is_test(result):
        columns = {"estimate": [result.statistic], "pvalue": [result.pvalue]}
        return _Table(("statistic",), columns, _untested(result, ("statistic",)))
    if _is_comparison(result):
        return _from_comparison(result)
    if hasattr(result, "_asdict"):
        return _table(result._asdict())
    if isinstance(result, tuple | list):
        if all(map(_is_number, result)):
            return _from_mapping({"value": result})
        return _from_parts([_table(part) for part in result])
    raise TypeError(
        f"The function returned a {type(result).__name__}. Return a fit, a test, a comparison, a "
        "dict of numbers or of fits, a frame with an 'estimate' column, or a tuple of these."
    )


def _own_intervals(estimates: Any) -> dict[str, Any]:
    """Return the 95% intervals of proportions and of unbounded estimates, and NaN for Wald's."""
    if estimates.proportions is None:
        return {}
    is_own = estimates.proportions | (estimates.unbounded != 0)
    lower, upper = np.where(is_own, estimates.interval(0.05).T, np.nan)
    return {"lower": lower, "upper": upper}


def _is_number(value: object) -> bool:
    return isinstance(value, float | int | np.bool_ | Real)


def _is_fit(value: object) -> bool:
    return hasattr(value.__class__, "params") or hasattr(value, "params")


def _is_test(value: object) -> bool:
    return hasattr(value, "statistic") and hasattr(value, "pvalue")


def _is_comparison(value: object) -> bool:
    return all(hasattr(value, name) for name in ("pvalue", "fits", "edges"))


def _names_a_method(value: Any) -> bool:
    """Tell a dict's value that is a whole result. What reads as an array of numbers is not."""
    if _is_number(value) or isinstance(value, np.ndarray):
        return False
    if hasattr(value, "iloc"):
        return value.ndim == 2 and {*_ENDS, "estimate"} <= set(value.columns)
    if isinstance(value, tuple | list):
        return any(map(_names_a_method, value))
    return isinstance(value, Mapping) or _is_fit(value) or _is_test(value) or _is_comparison(value)


def _from_methods(results: Mapping[Any, Any]) -> _Table:
    tables = []
    for method, result in results.items():
        if _is_number(result) or result is None or isinstance(result, str):
            raise TypeError(
                f"The function returned a {type(result).__name__} as {method!r}, beside results "
                "by method. To return fits with other numbers, write: return {...fits}, {...}"
            )
        if not str(method) or (table := _table(result)).methods():
            raise ValueError("Each method needs a name, and cannot hold methods of its own.")
        tables.append(_of_method(table, str(method)))
    return _joined(tables)


def _of_method(table: _Table, method: str) -> _Table:
    meanings = tuple(one._replace(method=method) for one in table.each_meaning())
    return _Table(tuple(meanings[0].prefix + name for name in table.names), table.columns, meanings)


def _from_parts(tables: list[_Table]) -> _Table:
    """Join a tuple's parts. One that stands beside results by method belongs to every method."""
    if methods := dict.fromkeys(method for table in tables for method in table.methods()):
        tables = [
            copy
            for table in tables
            for copy in ([table] if table.methods() else [_of_method(table, m) for m in methods])
        ]
    return _joined(tables)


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
    return _Table(tuple(names), {"estimate": values})


def _from_frame(frame: Any) -> _Table:
    if "estimate" not in frame.columns or ("lower" in frame.columns) != ("upper" in frame.columns):
        raise ValueError(
            "A frame that the function returns needs the column 'estimate', and may have 'se', "
            f"'pvalue', and 'lower' with 'upper'; this one has {listing(frame.columns)}."
        )
    given = [field for field in FIELDS if field in frame.columns]
    columns = {field: frame[field].to_numpy(float, na_value=np.nan) for field in given}
    return _Table(tuple(map(str, frame.index)), columns, _pairs_of_rows(frame))


def _pairs_of_rows(frame: Any) -> tuple[Meaning, ...]:
    """Return each row's pair, if this is a table of edges whose rows the caller has not named."""
    if set(_ENDS) <= set(frame.index.names):
        frame = frame.index.to_frame()
    elif frame.index.dtype.kind not in "iu" or not set(_ENDS) <= set(frame.columns):
        return ()
    return tuple(Meaning(pair=name) for name in _pair_names(frame, "edge"))


def _pair_names(edges: Any, stem: str) -> tuple[str, ...]:
    ends = [edges[column].tolist() for column in ("kind", *_ENDS) if column in edges.columns]
    return tuple(f"{stem}[{','.join(map(str, pair))}]" for pair in zip(*ends, strict=True))


def _from_comparison(comparison: Any) -> _Table:
    edges = comparison.edges()
    tested = "difference" if "difference" in edges.columns else "statistic"
    sources = {"estimate": tested, "se": "se", "pvalue": "pvalue"}
    columns = {field: edges[name].to_numpy() for field, name in sources.items() if name in edges}
    # A permutation test has no estimate, so its p-value stands in for one.
    overall = _Table(("overall",), {"estimate": [comparison.pvalue], "pvalue": [comparison.pvalue]})
    return _joined([overall, _Table(_pair_names(edges, tested), columns)])


def _untested(result: object, names: tuple[str, ...]) -> tuple[Meaning, ...]:
    marked = getattr(result, "_untested", ())
    return tuple(Meaning(untested=name in marked) for name in names) if marked else ()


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
    is_labelled = hasattr(params, "items")
    names, columns, _ = _from_mapping(params if is_labelled else {"params": params})
    # With several equations, params has a column for each, and conf_int a block for each.
    # A frame's numbers were named column by column, and an array's row by row.
    for field, attribute in (("se", "bse"), ("pvalue", "pvalues")):
        if (values := getattr(fit, attribute, None)) is not None:
            columns[field] = _as_array(values).ravel("F" if is_labelled else "C")
    if hasattr(fit, "conf_int"):
        bounds = _as_array(fit.conf_int())
        if bounds.ndim == 3 and not is_labelled:
            bounds = bounds.swapaxes(0, 1)
        columns["lower"], columns["upper"] = bounds.reshape(-1, 2).T
    return _Table(names, columns, _untested(fit, names))


def _joined(tables: list[_Table]) -> _Table:
    def column(field: str) -> Floats:
        parts = [table.columns.get(field, [np.nan] * len(table.names)) for table in tables]
        return np.concatenate([np.asarray(part, dtype=float) for part in parts])

    fields = {field for table in tables for field in table.columns}
    names = tuple(name for table in tables for name in table.names)
    meanings: tuple[Meaning, ...] = ()
    if any(table.meanings for table in tables):
        meanings = tuple(one for table in tables for one in table.each_meaning())
    return _Table(names, {field: column(field) for field in fields}, meanings)
