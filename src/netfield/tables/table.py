"""The table that every container is built from, whatever file or frame it came in."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing, shown
from netfield.tables.columns.column import MISSING, Column, Style, fold, spell
from netfield.tables.columns.dates import require_date_format
from netfield.tables.columns.identifiers import positions, to_labels
from netfield.tables.columns.label_sets import remember
from netfield.tables.columns.natural import natural_values, text_values
from netfield.tables.columns.numerals import is_number, to_numbers
from netfield.tables.columns.states import to_states
from netfield.tables.columns.times import Times, to_times
from netfield.tables.columns.value_labels import labelled
from netfield.tables.files.frames import ROW_NAMES, Source, frame_source
from netfield.tables.files.reader import file_source, is_file
from netfield.tables.inputs import Label, Labels, Selection, TableLike


def _loose_key(name: Any) -> str:
    return re.sub(r"[\s_]+", "", fold(name)).removeprefix("#")


def _positions_by_key(keys: Iterable[str]) -> dict[str, list[int]]:
    index: dict[str, list[int]] = {}
    for j, key in enumerate(keys):
        index.setdefault(key, []).append(j)
    return index


def _markers(given: Any) -> frozenset[str]:
    is_one = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    return frozenset(map(spell, [given] if is_one else given))


class Table:
    """Named columns, each read as what its user needs: identifiers, numbers, states or times.

    ``read_table`` returns one, and it is accepted wherever a table is. Its methods take a name as
    ``find`` does. They return new arrays, and raise a ``DataError`` that names the column, the row
    and the remedy.
    """

    def __init__(self, source: Source, missing: Mapping[Any, Selection] | None = None) -> None:
        self._source = source
        self._missing = {self._position(k): _markers(v) for k, v in (missing or {}).items()}
        self._columns: dict[int, Column] = {}

    def __len__(self) -> int:
        return self._source.rows

    def __repr__(self) -> str:
        return f"<Table of {len(self)} rows: {listing(map(repr, self.names))}>"

    def __contains__(self, name: Any) -> bool:
        return bool(self._matches(name))

    @property
    def names(self) -> list[Any]:
        """The names of the columns, led by those of a pandas frame's named index."""
        return list(self._source.names)

    @cached_property
    def _by_spelling(self) -> dict[str, list[int]]:
        return _positions_by_key(map(spell, self._source.names))

    @cached_property
    def _by_likeness(self) -> dict[str, list[int]]:
        return _positions_by_key(map(_loose_key, self._source.names))

    def _matches(self, name: Any) -> list[int]:
        return self._by_spelling.get(spell(name)) or self._by_likeness.get(_loose_key(name), [])

    def _position(self, name: Any) -> int:
        matches, names = self._matches(name), self._source.names
        if len(matches) > 1:
            matches = [j for j in matches if names[j] == name] or matches
        if len(matches) == 1:
            return matches[0]
        if matches:
            alike = listing(repr(names[j]) for j in matches)
            raise DataError(f"{name!r} names several columns: {alike}. Rename all but one.")
        close = difflib.get_close_matches(spell(name)[:200], self._by_spelling, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if self._source.headless and 2 * sum(is_number(str(n)) for n in names) > len(names):
            hint = " If the file has no header, use nf.read_table(..., header=False)."
        found = listing(map(repr, names), 12) or "none"
        raise DataError(f"There is no column {name!r}.{hint} The columns are: {found}.")

    def _column(self, position: int) -> Column:
        if position not in self._columns:
            column = self._source.loaders[position]()
            markers = self._missing.get(position, frozenset())
            labels = self._source.value_labels.get(column.name, {})
            if markers:
                words = {marker for marker in markers if not is_number(marker)}
                named = [code for code, label in labels.items() if spell(label) in words]
                column = column.without(markers | set(map(spell, named)))
            elif position in self._missing:
                column = replace(column, style=replace(column.style, missing_is_settled=True))
            self._columns[position] = labelled(column, labels) if labels else column
        return self._columns[position]

    def find(self, name: Label) -> Label:
        """Return a column's real name, forgiving case, spaces, and 2004 for "2004".

        Parameters
        ----------
        name : str
        """
        found: Label = self._source.names[self._position(name)]
        return found

    def column(self, name: Label) -> Column:
        """Return a column before it is read as anything in particular.

        Parameters
        ----------
        name : str
        """
        return self._column(self._position(name))

    def place(self, row: int) -> str:
        """Describe a row for a message: "line 12 of visits.csv", or "row 10" of a frame.

        Parameters
        ----------
        row : int
            Its position, from 0.
        """
        return self._source.place(int(row))

    def labels(self, name: Label) -> tuple[Ints, "pd.Index[Any]"]:
        """Return each row's code, and the distinct identifiers in natural order.

        Identifiers from a file are text; a frame's integers stay integers. None may be missing.

        Parameters
        ----------
        name : str
        """
        return to_labels(self.column(name))

    def positions(self, name: Label, labels: Labels, among: str, strict: bool = True) -> Ints:
        """Return where each row's identifier stands in ``labels``, those of another table.

        The integer 7 matches the text "7", but not "007". One that is absent raises an error that
        speaks of ``among`` ("the table of nodes"), or gives -1 if not ``strict``.

        Parameters
        ----------
        name : str
        labels : sequence
        among : str
        strict : bool
        """
        return positions(self.column(name), labels, among, strict)

    def numbers(self, name: Label, missing: bool = False) -> Floats:
        """Return finite numbers; NaN where missing, if ``missing`` allows that.

        Parameters
        ----------
        name : str
        missing : bool
        """
        return to_numbers(self.column(name), missing)

    def states(self, names: Labels, positive: Label = None) -> Floats:
        """Return (rows, len(names)) of 0, 1 and NaN. ``positive`` is the value that means 1.

        Parameters
        ----------
        names : list of str
        positive : optional
        """
        return to_states([self.column(name) for name in names], len(self), positive)

    def times(self, name: Label, missing: bool = False) -> Times:
        """Return numbers, dates or labels in their order in time.

        Parameters
        ----------
        name : str
        missing : bool
            Whether a time may be missing.
        """
        return to_times(self.column(name), missing)

    def _others(self, used: Iterable[Any]) -> list[int]:
        taken = {self._position(name) for name in used if name is not None}
        return [
            j
            for j, name in enumerate(self._source.names)
            if j not in taken and name not in (ROW_NAMES, "Unnamed: 0", "")
        ]

    def others(self, used: Labels) -> list[Any]:
        """Return the names not in ``used`` (where None is skipped), without R's row names.

        Parameters
        ----------
        used : list of str
        """
        return [self._source.names[j] for j in self._others(used)]

    def covariates(self, used: Labels = ()) -> pd.DataFrame:
        """Return a copy of the columns ``others(used)``, indexed 0, 1, ....

        This never fails on a cell: a column in doubt stays text, and is judged if a model uses it.

        Parameters
        ----------
        used : list of str
        """
        others = self._others(used)
        return self._frame(others, [natural_values(self._column(j)) for j in others])

    def to_pandas(self, text: Labels = ()) -> pd.DataFrame:
        """Return the table as a pandas frame, to filter or join before use.

        Parameters
        ----------
        text : list of str, optional
            Columns to keep as text. Those with leading zeros are kept so anyway, as are those in
            which two spellings, such as 1.1 and 1.10, would become one number.

        Returns
        -------
        pandas.DataFrame
            A column with value labels is categorical. The frame's ``attrs`` keep its numbers.
        """
        kept = {self._position(name) for name in ([text] if isinstance(text, str) else text)}
        everything = list(range(len(self._source.names)))
        values = []
        for j in everything:
            column = self._column(j)
            is_text = column.codes is not None and column.labels is None
            padded = is_text and any(re.match(r"0\d+$", v) for v in column.values)
            values.append(text_values(column) if padded or j in kept else natural_values(column))
        frame = self._frame(everything, values)
        remember(frame, {c.name: dict(c.labels) for c in columns_of(self) if c.labels})
        return frame

    def _frame(self, chosen: list[int], values: list[Any]) -> pd.DataFrame:
        names = [self._source.names[j] for j in chosen]
        keys = names if len(set(names)) == len(names) else chosen
        columns = dict(zip(keys, values, strict=True))
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)
        return frame if keys is names else frame.set_axis(names, axis=1)


def read_table(
    source: TableLike,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | Literal[False] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    missing: Selection | Mapping[Any, Selection] = None,
    match_case: bool = False,
) -> Table:
    """Read a table, with options that settle what the file leaves ambiguous.

    Every ``from_*`` constructor reads paths and frames by itself. Call this when an error asks
    for one of the options, and pass the result in place of the path.

    Parameters
    ----------
    source : path, open file or data frame
        A CSV, TSV, Excel, SPSS, Stata, SAS, R or Parquet file, perhaps compressed; a folder of
        Parquet files; or a pandas, Polars or Arrow frame.
    encoding : str, optional
        Such as ``"cp1251"``. UTF-8, UTF-16 and Windows-1252 are recognized without it.
    delimiter : str, optional
        One character. By default, whichever of tab, semicolon, comma, bar or space fits.
    header : int or False, optional
        The line that holds the column names, counted from 1. False says that there is none, and
        names the columns 0, 1, ....
    sheet : str or int, optional
        The name, or position from 0, of the sheet in a workbook that has several, or of the data
        frame in such an R file.
    decimal : {".", ","}, optional
        The decimal mark. The other may then separate thousands.
    date_format : str, optional
        A ``strptime`` format, such as ``"%d/%m/%Y"``.
    missing : list or mapping, optional
        The values that mean missing, in place of ``NA``, ``NaN``, ``.`` and the like. An empty
        cell is always missing. A mapping, such as ``{"pain": [99]}``, adds codes to the usual
        markers in the columns that it names. An empty list there keeps a number that is labelled
        "Don't know".
    match_case : bool, default False
        Keep identifiers and categories apart when they differ only in letter case.

    Returns
    -------
    table
        Accepted wherever a table is. It has ``names``, a length, and ``to_pandas()``.

    Raises
    ------
    DataError
        If the file is not a table. The message names the line and the remedy.
    SizeLimitError
        If a compressed file expands past the limit.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("id,date,cough\\n7,01/02/2024,0\\n7,01/03/2024,1")
    >>> table = nf.read_table(file, date_format="%d/%m/%Y")
    >>> nf.Panel.from_wide(table, subject="id", time="date", sites=["cough"])
    <Panel: 1 subjects, 2 visits, 1 sites, 0 missing cells>
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {shown(decimal)}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise ValueError(
            f"delimiter must be one character, and no quotation mark, not {shown(delimiter)}."
        )
    if header is True or not (header is None or header is False or header >= 1):
        raise ValueError(
            f"header is a line number, counted from 1, or False if there is none; not {header!r}."
        )
    if date_format is not None:
        require_date_format(date_format)
    by_column = missing if isinstance(missing, Mapping) else None
    markers = MISSING if missing is None or by_column is not None else _markers(missing)
    style = Style(decimal, date_format, markers, match_case)
    if not is_file(source):
        if (encoding, delimiter, header, sheet) != (None,) * 4:
            raise ValueError("encoding, delimiter, header and sheet apply to files, not frames.")
        return Table(frame_source(source, style), by_column)
    return Table(file_source(source, style, encoding, delimiter, header, sheet), by_column)


def without_header(table: Table) -> Table | None:
    """Return a file read again with its first line as data; None for a frame."""
    return None if table._source.headless is None else Table(table._source.headless())


def columns_of(table: Table) -> list[Column]:
    """Return every column, also those that share a name."""
    return [table._column(j) for j in range(len(table.names))]


def as_table(table: Any) -> Table:
    """Take a Table, a frame of any library, a mapping of columns, or a path; it must have rows."""
    result = table if isinstance(table, Table) else read_table(table)
    if not len(result):
        raise DataError("The table has no rows.")
    return result
