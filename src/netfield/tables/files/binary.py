"""Recognizes the files of SPSS, Stata, SAS, R and Parquet, and says when one cannot be read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from netfield.runtime.errors import DataError, SizeLimitError
from netfield.tables.columns.column import Style
from netfield.tables.files.frames import Source, pandas_source
from netfield.tables.files.parquet import parquet_file, parquet_folder
from netfield.tables.files.r_data import r_table
from netfield.tables.files.statistical import statistical_table


class Format(NamedTuple):
    title: str
    magic: bytes
    reader: str | None = None  # pyreadstat's


_FORMATS = (
    Format("Parquet", rb"PAR1\x15"),
    Format("R", rb"RD[ABX][23]\r?\n[ABX]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0"),
    Format("R", rb"A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n"),
    Format("SPSS", rb"\$FL[23]@\(#\)", "read_sav"),
    Format("SPSS", rb"(?s).{400,500}SPSSPORT", "read_por"),
    Format("Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]", "read_dta"),
    Format("SAS", rb"HEADER RECORD\*{7}LIB", "read_xport"),
    Format("SAS", rb"\x00{12}\xc2\xea\x81\x60", "read_sas7bdat"),
)


def find_format(content: bytes) -> Format | None:
    """Recognize a file by its first bytes, whatever it is called."""
    return next((known for known in _FORMATS if re.match(known.magic, content)), None)


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, DataError, SizeLimitError, Warning):
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        is_text = isinstance(error, UnicodeError) or "encoding" in str(error)
        hint = " Name its encoding, as in nf.read_table(..., encoding='cp1252')." * is_text
        is_bare = isinstance(error, AssertionError | IndexError)  # their text says nothing
        reason = "it is damaged or cut short" if is_bare else str(error)[:300]
        raise DataError(f"{name} is not a readable {kind}: {reason}.{hint}") from None


def binary_source(
    content: bytes,
    name: str,
    known: Format,
    style: Style,
    encoding: str | None,
    sheet: str | int | None,
) -> Source:
    with _reading(name, f"{known.title} file"):
        if known.reader is not None:
            frame, labels = statistical_table(content, name, known.title, known.reader, encoding)
        elif known.title == "R":
            frame, labels = r_table(content, name, encoding, sheet)
        else:
            frame, labels = parquet_file(content, name), {}
    return pandas_source(frame, style, lambda row: f"row {row + 1} of {name}", labels)


def folder_source(folder: Path, style: Style) -> Source:
    with _reading(f"The folder {folder.name}", "Parquet data set"):
        frame = parquet_folder(folder)
    return pandas_source(frame, style, lambda row: f"row {row + 1} of {folder.name}")
