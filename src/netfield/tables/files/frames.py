"""Takes the columns out of a pandas, Polars or Arrow frame, or out of a mapping."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from netfield.runtime.errors import DataError
from netfield.tables.arrays import require_same_order
from netfield.tables.columns.column import Column, Style, as_column, row_number
from netfield.tables.columns.label_sets import ValueLabels

ROW_NAMES = "rownames"

Loaded: TypeAlias = tuple[pd.DataFrame, dict[Any, ValueLabels]]


class Source(NamedTuple):
    """What a table is made of. A column is converted when it is first asked for."""

    names: list[Any]
    loaders: list[Callable[[], Column]]
    rows: int
    place: Callable[[int], str] = row_number
    value_labels: Mapping[Any, ValueLabels] = MappingProxyType({})  # by column
    headless: "Callable[[], Source] | None" = None  # reads a file again, its header as data


def frame_source(frame: Any, style: Style) -> Source:
    if isinstance(frame, pd.DataFrame):
        return pandas_source(frame, style)
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = {name: frame[name] for name in frame.dtype.names}
    if isinstance(frame, Mapping):
        return _from_mapping(frame, style)
    return _from_narwhals(frame, style)


def _index_label(index: "pd.Index[Any]", row: int) -> str:
    label = index[row : row + 1].tolist()[0]
    if isinstance(label, tuple) and all(index.names):
        return ", ".join(f"{n} {part!r}" for n, part in zip(index.names, label, strict=True))
    return f"{index.name or 'row'} {label!r}"


def pandas_source(
    frame: pd.DataFrame,
    style: Style,
    describe: Callable[[int], str] | None = None,
    labels: Mapping[Any, ValueLabels] = MappingProxyType({}),
) -> Source:
    """Take a frame's columns. A message names a row by ``describe``, or else by its index."""
    names, index = frame.columns.tolist(), frame.index
    place = describe or partial(_index_label, index)

    def column(j: int) -> Column:
        values = frame[names[j]] if frame.columns.is_unique else frame.iloc[:, j]
        return as_column(values, names[j], style, place)

    def level(name: Any) -> Column:
        values = pd.Series(index.get_level_values(name))
        values.attrs = frame.attrs
        return as_column(values, name, style, place)

    levels = [name for name in index.names if name is not None and name not in names]
    loaders: list[Callable[[], Column]] = [partial(level, name) for name in levels]
    loaders += [partial(column, j) for j in range(len(names))]
    return Source(levels + names, loaders, len(frame), place, labels)


def _from_mapping(mapping: Mapping[Any, Any], style: Style) -> Source:
    series = {name: value.index for name, value in mapping.items() if isinstance(value, pd.Series)}
    for first, second in pairwise(series):
        require_same_order(series[first], series[second], f"{first!r} and {second!r}")
    columns = [as_column(values, name, style) for name, values in mapping.items()]
    for column in columns:
        if len(column) != len(columns[0]):
            raise DataError(
                f"{column.name!r} has {len(column)} values, but {columns[0].name!r} has "
                f"{len(columns[0])}. Give one for each row."
            )
    loaders: list[Callable[[], Column]] = [
        partial(columns.__getitem__, j) for j in range(len(columns))
    ]
    return Source(list(mapping), loaders, len(columns[0]) if columns else 0)


def _from_narwhals(native: Any, style: Style) -> Source:
    import narwhals.stable.v1 as nw

    frame = nw.from_native(native, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    supported = isinstance(frame, nw.DataFrame) and nw.get_level(frame) == "full"
    if not supported and hasattr(native, "__arrow_c_stream__"):
        frame = nw.from_arrow(native, backend="pyarrow")
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            "A table is a pandas, Polars or Arrow frame, a mapping of columns, or the path of a "
            f"file, not {type(native).__name__}."
        )

    def column(name: str) -> Column:
        series = frame[name]
        values: Any
        if frame.implementation.is_pyarrow() and series.dtype == nw.Categorical:
            values = series.to_native().to_pandas()
        elif series.dtype == nw.Categorical:  # Polars keeps no order but that of the alphabet
            values = pd.Categorical(series.to_list())
        elif series.dtype == nw.Enum:
            levels = series.to_native().dtype.categories.to_list()
            values = pd.Categorical(series.to_list(), categories=levels, ordered=True)
        elif series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
            values = series.to_numpy()
        else:
            values = series.to_list()
        return as_column(values, name, style)

    return Source(frame.columns, [partial(column, name) for name in frame.columns], len(frame))
