"""Takes a data frame or a matrix out of R's .rds and .rda files.

The rdata package parses them. Its own conversion would give dates as bare numbers and drop value
labels, and fails on a whole file for one object that it does not know, so columns are made here.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from netfield.runtime.errors import DataError, listing
from netfield.runtime.extras import optional
from netfield.tables.columns.column import objects
from netfield.tables.columns.dates import DAY, SECOND, from_counts
from netfield.tables.columns.label_sets import ValueLabels
from netfield.tables.files.frames import ROW_NAMES, Loaded
from netfield.tables.files.unpacking import require_cells

_VECTORS = ("LGL", "INT", "REAL", "STR")
_UNITS = {"secs": SECOND, "mins": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
_LATIN_1, _UTF_8 = 4, 8  # the flags of a string


def _parse(content: bytes, name: str) -> Any:
    parser, cells = optional("rdata.parser", "r"), 0

    def sequence(state: Any) -> Any:
        """Expand 1:n, within the limit on size. rdata 1.1 also cuts n:1 short."""
        nonlocal cells
        length, start, step = state.value
        cells += abs(int(length))
        require_cells(cells, len(content), name)
        info = parser.RObjectInfo(parser.RObjectType.INT, False, False, False, 0, 0)
        return info, int(start) + int(step) * np.arange(int(length))

    def numbers_as_text(state: Any) -> Any:
        """Expand as.character(x), on whose NA rdata warns."""
        numbers = state.value[0]
        if np.ma.is_masked(numbers.value):
            numbers.value = numbers.value.astype(np.float64).filled(np.nan)
        return parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)

    ours = dict.fromkeys([b"compact_intseq", b"compact_realseq"], sequence)
    ours[b"deferred_string"] = numbers_as_text
    return parser.parse_data(
        content,
        altrep_constructor_dict={**parser.DEFAULT_ALTREP_MAP, **ours},
        extension=".rda" if content.startswith(b"RD") else ".rds",
    )


def _kind(node: Any) -> str:
    return str(node.info.type.name)


class _Objects:
    """Reads the parsed objects of one file, whose unmarked text is in ``encoding``."""

    def __init__(self, encoding: str) -> None:
        self._encoding = encoding

    def _text(self, string: Any) -> str | None:
        flags = string.info.gp
        encoding = "utf-8" if flags & _UTF_8 else "cp1252" if flags & _LATIN_1 else self._encoding
        return None if string.value is None else str(string.value.decode(encoding))

    def _pairs(self, node: Any) -> dict[str, Any]:
        """Read a list of attributes, or of the objects that were saved together."""
        found = {}
        while node is not None and _kind(node) == "LIST":
            symbol = node.tag.referenced_object or node.tag
            found[str(self._text(symbol.value))], node = node.value
        return found

    def _vector(self, node: Any) -> Any:
        """Return a vector's bare values; there are none in anything else."""
        if node is None or _kind(node) not in _VECTORS:
            return objects([])
        if _kind(node) == "STR":
            return objects(map(self._text, node.value))
        if np.ma.is_masked(node.value):
            return node.value.astype(np.float64).filled(np.nan)
        return np.asarray(node.value)

    def _attribute(self, node: Any, name: str) -> Any:
        return self._vector(self._pairs(node.attributes).get(name))

    def tables(self, node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
        """Yield the data frames and matrices, also from lists and slots, named as R would."""
        kind, members = _kind(node), {}
        if (kind == "VEC" and "row.names" in self._pairs(node.attributes)) or (
            kind in _VECTORS and len(self._attribute(node, "dim")) == 2
        ):
            yield path, node
        elif kind == "VEC":
            names = dict(enumerate(self._attribute(node, "names")))
            members = {names.get(j) or str(j + 1): each for j, each in enumerate(node.value)}
        elif kind in ("LIST", "S4"):
            members = self._pairs(node if kind == "LIST" else node.attributes)
        for name, member in members.items():
            yield from self.tables(member, f"{path}${name}" if path else name)

    def _column(self, node: Any) -> Any:
        values, classes = self._vector(node), set(self._attribute(node, "class"))
        if "factor" in classes:
            levels = self._attribute(node, "levels")
            cells = np.append(np.array([None]), levels)[np.nan_to_num(values).astype(np.intp)]
            return pd.Categorical(cells, pd.Index(levels).dropna().unique(), "ordered" in classes)
        if "integer64" in classes:  # the bits of an integer, stored as a double
            whole = values.view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if classes & {"Date", "POSIXct"}:
            return from_counts(values, DAY if "Date" in classes else SECOND, "1970-01-01")
        if "difftime" in classes:
            return from_counts(values, _UNITS[self._attribute(node, "units")[0]], None)
        # haven keeps the codes that SPSS declares missing.
        if len(codes := self._attribute(node, "na_values")):
            values = np.where(np.isin(values, codes), np.nan, values)
        if len(limits := self._attribute(node, "na_range")):
            values = np.where((values >= limits[0]) & (values <= limits[1]), np.nan, values)
        return values

    def _value_labels(self, node: Any) -> ValueLabels:
        labels = self._pairs(node.attributes).get("labels")
        if labels is None or _kind(labels) not in ("INT", "REAL"):
            return {}
        pairs = zip(self._vector(labels).tolist(), self._attribute(labels, "names"), strict=False)
        return {number: label or "" for number, label in pairs if number == number}

    def _matrix(self, node: Any) -> pd.DataFrame:
        shape, names = self._attribute(node, "dim"), self._pairs(node.attributes).get("dimnames")
        rows, columns = map(self._vector, (None, None) if names is None else names.value)
        return pd.DataFrame(
            np.asarray(self._column(node)).reshape(shape, order="F"),
            pd.Index(rows, name=ROW_NAMES) if len(rows) else None,
            columns if len(columns) else None,
        )

    def table(self, node: Any) -> Loaded:
        """Return a frame and its value labels. Columns of lists, such as shapes, are left out."""
        if _kind(node) != "VEC":
            return self._matrix(node), {}
        columns, labels = [], {}
        for name, member in zip(self._attribute(node, "names"), node.value, strict=True):
            if _kind(member) not in _VECTORS:
                continue
            if np.prod(self._attribute(member, "dim")[1:]) > 1:
                matrix = self._matrix(member)
                columns += [(f"{name}.{j}", values.array) for j, values in matrix.items()]
            else:
                columns.append((name, self._column(member)))
                labels[name] = self._value_labels(member)
        frame = pd.DataFrame({j: values for j, (_, values) in enumerate(columns)})
        frame.columns = pd.Index([name for name, _ in columns])
        rows = self._attribute(node, "row.names")
        if len(rows) and rows.dtype.kind == "O":
            frame.index = pd.Index(rows, name=ROW_NAMES)
        return frame, labels


def r_table(content: bytes, name: str, encoding: str | None, sheet: str | int | None) -> Loaded:
    """Return the file's only table, or the one that ``sheet`` names."""
    parsed = _parse(content, name)
    native = parsed.extra.encoding
    is_stated = native not in (None, "unknown", "ANSI_X3.4-1968", "US-ASCII")
    reader = _Objects(encoding or (native if is_stated else "utf-8"))
    tables = dict(reader.tables(parsed.object))
    if not tables:
        raise DataError(f"{name} holds no data frame or matrix. In R, save as.data.frame(...).")
    if isinstance(sheet, int) and 0 <= sheet < len(tables):
        sheet = list(tables)[sheet]
    if sheet is None and len(tables) == 1:
        (sheet,) = tables
    if sheet not in tables:
        fault = "several tables:" if sheet is None else f"no table {sheet!r}, only"
        raise DataError(
            f"{name} has {fault} {listing(map(repr, tables))}. Choose one with "
            "nf.read_table(..., sheet=)."
        )
    return reader.table(tables[str(sheet)])
