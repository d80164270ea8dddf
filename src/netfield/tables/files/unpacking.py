"""Takes the bytes out of a file, undoing compression within a limit on what it expands to."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

from netfield.runtime.errors import DataError, SizeLimitError, listing

MAX_BYTES = 2 << 30
# Past this size, a file may expand only so many times: real tables shrink less.
_ALWAYS_ALLOWED, _MOST_RATIO = 256 << 20, 100
_CHUNK = 1 << 22  # bounds the wait for Ctrl-C
_LAYERS = 2  # such as a gzip file inside a zip archive

_PACKED: tuple[tuple[bytes, Callable[..., Any]], ...] = (
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh\d1AY", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
)
ZIP = b"PK\x03\x04"
# zipfile raises RuntimeError for a password, and NotImplementedError for a method that it lacks.
DAMAGE: tuple[type[Exception], ...] = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)


def require_expansion(expanded: int, packed: int, name: str, remedy: str) -> None:
    """Refuse a file of ``packed`` bytes that would take ``expanded`` bytes of memory."""
    limit = min(MAX_BYTES, max(_ALWAYS_ALLOWED, _MOST_RATIO * packed))
    if expanded > limit:
        raise SizeLimitError(
            f"{name} expands to more than {limit >> 20:,} MiB, the limit for a compressed file of "
            f"{packed:,} bytes. If it really holds that much data, {remedy}."
        )


def require_cells(cells: int, packed: int, name: str) -> None:
    """The same for a binary table, whose cells count as 8 bytes each."""
    require_expansion(8 * cells, packed, name, "load it as a data frame first")


def _expand(opener: Callable[[], IO[bytes]], packed: int, name: str) -> bytes:
    """Read a stream. A long one is counted to its end before any memory is taken for it."""
    size, chunks = 0, []
    with opener() as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            require_expansion(size, packed, name, "unpack it first")
            if size <= _ALWAYS_ALLOWED // 2:
                chunks.append(chunk)
    if size > _ALWAYS_ALLOWED // 2:
        with opener() as stream:
            chunks = list(iter(partial(stream.read, _CHUNK), b""))
    return b"".join(chunks)


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return not {"[Content_Types].xml", "content.xml"}.isdisjoint(archive.namelist())


def _member(archive: zipfile.ZipFile, endings: str | tuple[str, ...], name: str) -> str:
    held = [
        path
        for path in archive.namelist()
        if not re.search(r"/$|(^|/)(__MACOSX/|provenance/|\.DS_Store$)", path)
    ]
    chosen = [path for path in held if path.endswith(endings)] or held
    if len(chosen) != 1:
        raise DataError(
            f"{name} is an archive of {len(held)} files ({listing(held, 5)}), and which to read is "
            "not evident. Unpack it, and give the one that holds the data."
        )
    return chosen[0]


def _unpack(content: bytes, name: str, packed: int, member: str | tuple[str, ...]) -> bytes | None:
    """Undo one layer of compression; None if there is none."""
    opener = next((opener for magic, opener in _PACKED if re.match(magic, content)), None)
    if opener is not None:
        return _expand(lambda: opener(io.BytesIO(content)), packed, name)
    if not content.startswith(ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _is_workbook(archive):
            return None
        return _expand(partial(archive.open, _member(archive, member, name)), packed, name)


def as_folder(source: Any) -> Path | None:
    path = None if hasattr(source, "read") else Path(os.fsdecode(source)).expanduser()
    return path if path is not None and path.is_dir() else None


def _raw(source: Any) -> tuple[bytes, str]:
    if folder := as_folder(source):
        raise DataError(f"{folder.name} is a folder. Give the path of the file in it.")
    if not hasattr(source, "read"):
        path = Path(os.fsdecode(source)).expanduser()
        return path.read_bytes(), path.name
    name = Path(str(getattr(source, "name", "") or "the file")).name
    try:
        content = source.read()
        return content.encode("utf-8-sig") if isinstance(content, str) else bytes(content), name
    except UnicodeError:
        raise DataError(
            f"{name} was opened as text in an encoding that does not fit. Give its path, or open "
            "it in mode 'rb'."
        ) from None


def read_bytes(source: Any, member: str | tuple[str, ...] = ()) -> tuple[bytes, str]:
    """Return the uncompressed content of a path or an open file, and a name for messages.

    A zip archive gives the file whose path ends with ``member``, or else its only one. A workbook
    is returned whole.
    """
    content, name = _raw(source)
    packed = len(content)
    for _ in range(_LAYERS):
        try:
            inner = _unpack(content, name, packed, member)
        except (DataError, SizeLimitError):
            raise
        except DAMAGE as error:
            raise DataError(f"{name} is damaged or cut short: {error}.") from None
        if inner is None:
            break
        content = inner
    return content, name
