"""Turns a file's bytes into text: finds the encoding, and unifies line ends."""

import codecs
import re
from typing import NoReturn

from netfield.runtime.errors import DataError

# Zstandard, 7-Zip, RAR, and a third layer of gzip or xz.
_STILL_PACKED = (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a", b"\x1f\x8b", b"\xfd7zXZ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Other code pages decode as Windows-1252 too, but betray themselves.
_NOT_WESTERN = re.compile(
    rb"(?=[\x80-\xff])(?:[\xc0-\xff]{3}|[\x80-\xff]{5}"  # a run of accented letters
    rb"|[\x82\x83\x88\x8a\x8e\x98\x9a\x9e\x9f]|[\x84\x86\x87](?<=[A-Za-z].)[a-z]"  # rare signs
    rb"|[\xa2-\xa8\xac\xaf\xb1\xb3\xb6\xb8\xb9\xbc-\xbe][a-z\xe0-\xff]"  # a symbol in a word
    rb"|[\xc2\xc3][\x80-\xbf])"  # UTF-8
)


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if 8 * abs(even - odd) <= len(content[:4096]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _as_windows_1252(content: bytes) -> str | None:
    """Decode Windows-1252 if the result reads as western European text."""
    try:
        return None if _NOT_WESTERN.search(content) else content.decode("cp1252")
    except UnicodeDecodeError:
        return None


def _refuse_binary(name: str) -> NoReturn:
    raise DataError(
        f"{name} is not a CSV, TSV, Excel, SPSS, Stata, SAS, R or Parquet file. Load it as a data "
        "frame first."
    )


def decode(content: bytes, name: str, encoding: str | None = None, has_option: bool = True) -> str:
    """Return the text, with line feeds between its lines and none after the last.

    ``has_option`` says that the file is one which ``read_table`` could be given an encoding for.
    """
    if content.startswith(_STILL_PACKED) or content[257:263] in (b"ustar\0", b"ustar "):
        raise DataError(f"{name} is an archive of a kind that is not read. Unpack it first.")
    named = _declared(content) or encoding
    stated = named or _unmarked_utf16(content)
    try:
        text = content.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        if not named and (b"\0" in content.rstrip(b"\0") or content.startswith(b"%PDF")):
            _refuse_binary(name)
        western = None if stated else _as_windows_1252(content)
        if western is None:
            line = len(content[: error.start + 1].splitlines())
            option = ", or name its encoding, as in nf.read_table(..., encoding='cp1251')"
            raise DataError(
                f"Line {line} of {name} is not {stated or 'UTF-8 or western European'} text. Save "
                f"it as UTF-8{option * has_option}."
            ) from None
        text = western
    if text.endswith("\0" * 8) and not text.rstrip("\0").endswith(("\n", "\r", "\x1a")):
        raise DataError(f"{name} is cut short: its last line ends in NUL bytes. Copy it again.")
    text = text.rstrip("\x1a\0\r\n")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        if text.count("\0") > 2:
            _refuse_binary(name)
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} of {name} holds a NUL character, which is no text. Remove it."
        )
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    return text.lstrip("\ufeff")
