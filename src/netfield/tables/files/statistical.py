"""Reads the files of SPSS, Stata and SAS through pyreadstat.

The library knows only some display formats for dates, and reads some files that are cut short as
far as they go. Both are settled here.
"""

import io
import re
import struct
from typing import Any, NamedTuple

from netfield.runtime.extras import optional
from netfield.tables.columns.column import as_column
from netfield.tables.columns.dates import DAY, SECOND, from_counts
from netfield.tables.columns.label_sets import numeric_labels
from netfield.tables.columns.value_labels import without_no_answers
from netfield.tables.files.frames import Loaded
from netfield.tables.files.unpacking import require_cells


class _Clock(NamedTuple):
    """What the numbers count under some display formats."""

    formats: str
    unit: float  # in seconds
    epoch: str | None  # None for a duration


_WIDTH = r"[\d.]*"
_CLOCKS = {
    # Stata's weeks, months, quarters and years are counts of periods, and stay so.
    "Stata": (
        _Clock(r"%-?tc.*", SECOND / 1000, "1960-01-01"),
        _Clock(r"%-?t?d.*", DAY, "1960-01-01"),
    ),
    "SPSS": (
        _Clock(rf"(?:[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", SECOND, "1582-10-14"),
        _Clock(rf"[DM]?TIME{_WIDTH}", SECOND, None),
    ),
    "SAS": (
        _Clock(
            r"(?:DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*"
            rf"|[A-Z]{{3}}DFDT|(?:[BE]|IS)8601(?:D[NTXZ]|LX)){_WIDTH}",
            SECOND,
            "1960-01-01",
        ),
        _Clock(
            r"(?:DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|MINGUO|NENGO"
            r"|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:WEEK|WORD)DAT[EX]|WEEKDAY"
            r"|(?:YY)?WEEK[UVW]|NLDATE[A-Z]*|[A-Z]{3}DF(?:D[DEN]|DWN|M[NY]|W[DK]X)"
            rf"|(?:[BE]|IS)8601DA){_WIDTH}",
            DAY,
            "1960-01-01",
        ),
        _Clock(
            r"(?:TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(?:E|AP)|(?:[BE]|IS)8601(?:T[MXZ]|LZ))"
            + _WIDTH,
            SECOND,
            None,
        ),
    ),
}
_STATA_WIDTHS = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}  # any other type is text of that width
_CARD = 80  # bytes in each line of a SAS transport file
_TRANSPORT_HEADER = rb"HEADER RECORD\*{7}%b *HEADER RECORD!{7}"


def _transport_is_whole(content: bytes, facts: Any) -> bool:
    if len(re.findall(_TRANSPORT_HEADER % rb"MEMB(?:ER|V8)", content)) > 1:
        raise ValueError("it holds several data sets. Export one a file")
    header = re.search(_TRANSPORT_HEADER % rb"OBS(?:V8)?" + rb"(.{15})", content)
    if header is None or len(content) % _CARD:
        return False
    rows, rest = divmod(
        len(content) - header.start() - _CARD, sum(facts.variable_storage_width.values())
    )
    stated = int(header[1]) if header[1].strip().isdigit() else 0  # version 5 states none
    return rows >= stated and not content[len(content) - rest :].strip(b" \0")


def _stata_is_whole(content: bytes) -> bool:
    """The value labels come last, and the library does without those that are cut off."""
    if content.startswith(b"<stata_dta>"):
        return b"</stata_dta>" in content[-4096:]
    if content[0] not in (114, 115):  # Stata 10 to 12, and what pandas writes
        return True
    order = "<" if content[1] == 2 else ">"
    columns, rows = struct.unpack_from(f"{order}HI", content, 4)
    width = sum(_STATA_WIDTHS.get(kind, kind) for kind in content[109 : 109 + columns])
    at = 111 + 199 * columns  # past the header and the columns' descriptions
    while content[at]:  # notes
        at += 5 + struct.unpack_from(f"{order}I", content, at + 1)[0]
    at += 5 + rows * width
    while at + 4 <= len(content):  # one set of labels
        at += 40 + struct.unpack_from(f"{order}I", content, at)[0]
    return bool(at == len(content))


def _is_whole(content: bytes, reader: str, facts: Any) -> bool:
    """Look for the end that the format prescribes. The library checks the other formats."""
    if reader == "read_xport":
        return _transport_is_whole(content, facts)
    if reader == "read_por":
        return content.rstrip(b"\r\n \x1a\0").endswith(b"Z")
    return reader != "read_dta" or _stata_is_whole(content)


def statistical_table(
    content: bytes, name: str, program: str, reader: str, encoding: str | None
) -> Loaded:
    """Return a frame, without the values that the file declares missing, and its value labels."""
    read = getattr(optional("pyreadstat", "stats"), reader)
    options = {} if encoding is None or reader == "read_por" else {"encoding": encoding}
    facts = read(io.BytesIO(content), metadataonly=True, **options)[1]
    require_cells((facts.number_rows or 0) * facts.number_columns, len(content), name)
    if not _is_whole(content, reader, facts):
        raise ValueError("it is cut short. Copy or export it again")
    frame, facts = read(io.BytesIO(content), disable_datetime_conversion=True, **options)
    labels = {key: numeric_labels(each) for key, each in facts.variable_value_labels.items()}
    for column, form in facts.original_variable_types.items():
        for clock in _CLOCKS[program]:
            if re.fullmatch(clock.formats, form or "", re.I) and frame[column].dtype.kind in "iuf":
                stored = as_column(frame[column], column)
                counts = without_no_answers(stored, labels.pop(column, {})).values
                frame[column] = from_counts(counts, clock.unit, clock.epoch)
    return frame, labels
