"""Reads a sheet of a workbook. Numbers and dates keep their types, and errors stay errors.

calamine gives an empty cell for a formula that failed, which would pass as a missing value, and the
writer's placeholder for one that was never computed. So such cells are rewritten as text before it
sees them.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import Any

from netfield.runtime.errors import DataError, SizeLimitError, listing
from netfield.runtime.extras import optional
from netfield.tables.columns.column import UNCOMPUTED, Style, as_column, spell
from netfield.tables.files.frames import Source
from netfield.tables.files.rows import Header, data_lines, named_source, take_header
from netfield.tables.files.unpacking import DAMAGE, ZIP, require_expansion

MAGIC = (ZIP, b"\xd0\xcf\x11\xe0")
MAX_CELLS = 50_000_000  # from A1 to a sheet's farthest value, since every one takes memory

_DAMAGE = (*DAMAGE, IndexError, struct.error)
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_ERRORS |= {42: "#N/A"}
_XLSX_PLACE = re.compile(rb"""<(?:\w+:)?c r=["']([A-Z]{1,3})(\d{1,9})["'][^<>]*(?<!/)>""")
_XLSX_ERROR = re.compile(rb"""(<(?:\w+:)?c\b[^<>]* t=["'])e(?=["'])""")
_XLSX_FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>\s[^<>]*(?<!/)|)>\s*"
    rb"<(?P=prefix)f\b[^<>]*(?:/>|>[^<]*</(?P=prefix)f>)\s*"
    rb"(?P<result><(?P=prefix)v\b[^<>]*(?:/>|>(?P<value>[^<]*)</(?P=prefix)v>))?\s*</(?P=prefix)c>"
)
# How a script that computes nothing asks the spreadsheet program to do so.
_XLSX_AWAITS_CALCULATION = re.compile(
    rb"""fullCalcOnLoad=["'](?:1|true)|calc(?:OnSave|Completed)=["'](?:0|false)"""
)
_ODS_UNCOMPUTED = re.compile(
    rb"<table:table-cell (?![^<>]*office:(?:\w+-)?value=)(?=[^<>]*table:formula=)([^<>]*?)"
    rb"(?:/>|></table:table-cell>)"
)
_ODS_ERROR = re.compile(rb'<table:table-cell [^<>]*calcext:value-type="error"[^<>]*>')
_XLWT_SIGNATURE = b"\x5c\x00\x70\x00None  "  # the record of the file's owner
_XLSB_ROW, _XLSB_BLANK, _XLSB_TEXT, _XLSB_ERRORS = 0, 1, 6, (3, 11)


def _require_extent(rows: int, columns: int, name: str) -> None:
    if columns > 16_384:
        raise DataError(f"{name} is damaged: it has a cell in column {columns:,}.")
    if rows * columns > MAX_CELLS:
        raise SizeLimitError(
            f"A sheet of {name} reaches to row {rows:,} and column {columns:,}, past the limit of "
            f"{MAX_CELLS:,} cells. Clear stray cells far from the table, or save it as CSV."
        )


def _xlsx_uncomputed_as_text(part: bytes, awaits_calculation: bool) -> bytes:
    """Mark the formulas without a result.

    In a book that awaits calculation, so are those of a column in which all hold 0 or nothing:
    that is the placeholder of XlsxWriter and its like, where the script gave no result.
    """

    def place(cell: re.Match[bytes]) -> tuple[bytes, bytes]:
        found = re.search(rb"""\sr=["']([A-Z]+)\d+["']""", cell["attributes"])
        return (found[0], found[1]) if found else (b"", b"")

    def marked(cell: re.Match[bytes]) -> bytes:
        (where, column), prefix = place(cell), cell["prefix"]
        is_text = cell["result"] and re.search(rb"""\st=["']str""", cell["attributes"])
        if (cell["value"] or is_text) and (not awaits_calculation or column in computed):
            return cell[0]
        text = b'<%bc%b t="str"><%bv>%b</%bv></%bc>'
        return text % (prefix, where, prefix, UNCOMPUTED.encode(), prefix, prefix)

    formulas = _XLSX_FORMULA.finditer(part) if awaits_calculation else ()
    computed = {place(cell)[1] for cell in formulas if (cell["value"] or b"").strip(b"0.")}
    return _XLSX_FORMULA.sub(marked, part)


def _xlsx_errors_as_text(part: bytes, name: str, awaits_calculation: bool) -> bytes:
    rows, letters = 0, set()
    for place in _XLSX_PLACE.finditer(part):
        rows = max(rows, int(place[2]))
        letters.add(place[1])
    columns = (sum((c - 64) * 26**k for k, c in enumerate(reversed(word))) for word in letters)
    _require_extent(rows, max(columns, default=0), name)
    if re.search(rb"f(?<=[<:]f)[ >/]", part):
        part = _xlsx_uncomputed_as_text(part, awaits_calculation)
    return _XLSX_ERROR.sub(rb"\1str", part) if re.search(rb"""t=["']e["']""", part) else part


def _xlsb_records(part: bytes) -> Iterator[tuple[int, int, int, int]]:
    """Yield each record's type, and where it starts, where its data start, and where it ends."""
    at = 0
    while at < len(part):
        start, sizes = at, []
        for _ in ("type", "length"):  # each has seven bits a byte
            number = 0
            for shift in (0, 7, 14, 21):
                number, at = number | (part[at] & 0x7F) << shift, at + 1
                if part[at - 1] < 0x80:
                    break
            sizes.append(number)
        yield sizes[0], start, at, at + sizes[1]
        at += sizes[1]


def _xlsb_errors_as_text(part: bytes, name: str) -> bytes:
    pieces, copied, row, rows, columns = [], 0, 0, 0, 0
    for kind, start, data, end in _xlsb_records(part):
        if kind == _XLSB_ROW:
            (row,) = struct.unpack_from("<I", part, data)
        elif _XLSB_BLANK < kind <= max(_XLSB_ERRORS):
            rows = max(rows, row + 1)
            columns = max(columns, struct.unpack_from("<I", part, data)[0] + 1)
        if kind in _XLSB_ERRORS:
            text = _ERRORS.get(part[data + 8], "#ERROR!")
            cell = part[data : data + 8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            pieces += [part[copied:start], bytes([_XLSB_TEXT, len(cell)]), cell]
            copied = end
    _require_extent(rows, columns, name)
    return b"".join([*pieces, part[copied:]])


def _ods_text_cell(tag: re.Match[bytes]) -> bytes:
    untyped = re.sub(rb' (?:office|calcext):[\w-]+="[^"]*"', b"", tag[0])
    return untyped.replace(b"table-cell", b'table-cell office:value-type="string"', 1)


def _ods_uncomputed_cell(cell: re.Match[bytes]) -> bytes:
    repeats = b"".join(re.findall(rb' table:number-columns-repeated="\d+"', b" " + cell[1]))
    text = b'<table:table-cell office:value-type="string"%b><text:p>%b</text:p></table:table-cell>'
    return text % (repeats, UNCOMPUTED.encode())


def _errors_as_text(path: str, part: bytes, name: str, awaits_calculation: bool) -> bytes:
    if path == "content.xml":
        return _ODS_ERROR.sub(_ods_text_cell, _ODS_UNCOMPUTED.sub(_ods_uncomputed_cell, part))
    if re.search(r"worksheets/[^/]*\.bin$", path):
        return _xlsb_errors_as_text(part, name)
    if re.search(r"worksheets/[^/]*\.xml$", path):
        return _xlsx_errors_as_text(part, name, awaits_calculation)
    return part


def _archive_with_errors_as_text(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        expanded = sum(member.file_size for member in archive.infolist())
        require_expansion(expanded, len(content), name, "save it as CSV")

        def read(path: str) -> bytes:
            with archive.open(path) as part:  # which stops at the size that it declared
                return part.read(expanded)

        paths = dict.fromkeys(archive.namelist())
        books = (read(path) for path in paths if path.endswith("workbook.xml"))
        awaits_calculation = any(map(_XLSX_AWAITS_CALCULATION.search, books))
        with zipfile.ZipFile(mended := io.BytesIO(), "w") as copy:
            for path in paths:
                copy.writestr(path, _errors_as_text(path, read(path), name, awaits_calculation))
    return mended.getvalue()


def _restore_xls_errors(content: bytes, title: str, rows: list[list[Any]]) -> None:
    xlrd = optional("xlrd", "excel")
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True)
        sheet = book.sheet_by_name(title)
    except Exception as error:  # it raises many kinds for a damaged file
        raise ValueError(error) from None
    is_from_xlwt = _XLWT_SIGNATURE in content  # which stores empty text for formulas only
    for i, row in enumerate(rows[: sheet.nrows]):
        for j, kind in enumerate(sheet.row_types(i)[: len(row)]):
            if kind == xlrd.XL_CELL_ERROR:
                row[j] = _ERRORS.get(sheet.cell_value(i, j), "#ERROR!")
            elif kind == xlrd.XL_CELL_TEXT and row[j] == "" and is_from_xlwt:
                row[j] = UNCOMPUTED


def _chosen_sheet(book: Any, name: str, sheet: str | int | None) -> Any:
    titles = book.sheet_names
    if sheet is None:
        sheets = [book.get_sheet_by_name(title) for title in titles]
        filled = [found for found in sheets if found.height > 1]
        # A sheet of one column beside a table holds notes.
        sheets = [found for found in filled if found.width > 1] or filled or sheets[:1]
        if len(sheets) > 1:
            raise DataError(
                f"{name} has several sheets: {listing(repr(found.name) for found in sheets)}. "
                "Choose one with nf.read_table(..., sheet=)."
            )
        return sheets[0]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if str(sheet) not in titles:
        raise DataError(f"{name} has no sheet {sheet!r}, only {listing(map(repr, titles))}.")
    return book.get_sheet_by_name(str(sheet))


def sheet_rows(content: bytes, name: str, sheet: str | int | None) -> list[list[Any]]:
    """Return the cells of a sheet, from A1. An empty one is empty text."""
    calamine, zipped = optional("python_calamine", "excel"), content.startswith(ZIP)
    unreadable: tuple[type[Exception], ...] = (*_DAMAGE, calamine.CalamineError)
    try:
        readable = _archive_with_errors_as_text(content, name) if zipped else content
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(readable))
        found = _chosen_sheet(book, name, sheet)
        rows: list[list[Any]] = found.to_python(skip_empty_area=False)
        if not zipped:
            _restore_xls_errors(content, found.name, rows)
    except (DataError, SizeLimitError):
        raise
    except unreadable as error:
        raise DataError(f"{name} is not a readable Excel workbook ({error}).") from None
    return rows


def sheet_source(rows: list[list[Any]], name: str, style: Style, header: Header) -> Source:
    body = take_header(enumerate(rows, start=1), name, header)
    kept = [line for line in data_lines(body, name) if any(map(spell, line[1]))]
    columns = [
        as_column([None if cells[j] == "" else cells[j] for _, cells in kept], "", style)
        for j in range(len(body.names))
    ]
    numbers = [number for number, _ in kept]
    return named_source(body.names, columns, lambda row: f"row {numbers[row]} of {name}")
