"""Recognizes the format of a file by its content, and hands it to that format's reader."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from netfield.tables.columns.column import Style
from netfield.tables.files import workbooks
from netfield.tables.files.binary import binary_source, find_format, folder_source
from netfield.tables.files.decoding import decode
from netfield.tables.files.delimited import text_source
from netfield.tables.files.frames import Source
from netfield.tables.files.layout import find_delimiter
from netfield.tables.files.rows import Header
from netfield.tables.files.unpacking import as_folder, read_bytes


def is_file(source: object) -> bool:
    """Tell a path or an open file from a frame, which may have a column called "read"."""
    return isinstance(source, str | os.PathLike) or (
        not isinstance(source, pd.DataFrame) and callable(getattr(source, "read", None))
    )


def is_text(content: bytes) -> bool:
    return find_format(content) is None and not content.startswith(workbooks.MAGIC)


def file_source(
    path: Any,
    style: Style,
    encoding: str | None,
    delimiter: str | None,
    header: Header,
    sheet: str | int | None,
) -> Source:
    if folder := as_folder(path):
        return folder_source(folder, style)
    content, name = read_bytes(path)
    if known := find_format(content):
        return binary_source(content, name, known, style, encoding, sheet)
    read: Callable[[Header], Source]
    if content.startswith(workbooks.MAGIC):
        rows = workbooks.sheet_rows(content, name, sheet)
        read = partial(workbooks.sheet_source, rows, name, style)
    else:
        text = decode(content, name, encoding)
        del content
        read = partial(text_source, text, name, style, delimiter or find_delimiter(text))
    return read(header)._replace(headless=partial(read, False))
