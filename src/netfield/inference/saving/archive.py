"""The zip of a saved fit: one JSON document, whose arrays are ``.npy`` members beside it."""

import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from netfield.runtime.errors import DataError, SizeLimitError, shown

FORMAT, VERSION = "netfield fit", 1
MAX_BYTES = 16 * 10**9
MAX_DOCUMENT_BYTES = 100 * 10**6
MAX_MEMBERS = 10_000
_DOCUMENT = "fit.json"
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


class DamageError(ValueError):
    """Says what is wrong inside a file. ``read_fit`` adds the file's name."""


def _require_size(what: str, document: int, members: list[int]) -> None:
    for size, limit, unit in (
        (len(members), MAX_MEMBERS, "members"),
        (document, MAX_DOCUMENT_BYTES, "bytes of JSON"),
        (sum(members), MAX_BYTES, "bytes"),
    ):
        if size > limit:
            raise SizeLimitError(
                f"{what} has {size:,} {unit}, and the limit for a saved fit is {limit:,}."
            )


def _as_json(value: Any, place: str, arrays: dict[str, NDArray[Any]]) -> Any:
    """Move each array into ``arrays``, named by its place in the document."""
    if isinstance(value, np.ndarray):
        name = f"{place[1:]}.npy"
        arrays[name] = np.asarray(value, _TYPES[value.dtype.kind], order="C")
        return {"npy": name}
    if isinstance(value, Mapping):
        return {key: _as_json(each, f"{place}/{key}", arrays) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(each, f"{place}/{k}", arrays) for k, each in enumerate(value)]
    value = value.item() if isinstance(value, np.generic) else value
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def write(path: Path, document: Mapping[str, Any]) -> None:
    """Write beside ``path`` and then rename, so that an earlier file is whole until the end."""
    arrays: dict[str, NDArray[Any]] = {}
    tree = _as_json({"format": FORMAT, "version": VERSION, **document}, "", arrays)
    text = json.dumps(tree, indent=1, allow_nan=False).encode()
    headers = 128  # bytes, of an array with a few axes
    _require_size(
        "This fit", len(text), [len(text), *(a.nbytes + headers for a in arrays.values())]
    )
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {shown(str(path.parent))} to save the fit in.")
    if path.exists() and not path.is_file():
        raise FileExistsError(f"{shown(str(path))} is not a regular file. Give the name of one.")
    partial = path.with_name(f".netfield-{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Read a member, having checked that its header asks for no more memory than it holds."""
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise DamageError(f"{name} is not in version 1.0 of the npy format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.str not in _TYPES.values():
            raise DamageError(f"{name} holds {dtype}, and not plain numbers")
        if member.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise DamageError(f"{name} has not the size that its header states")
    with archive.open(name) as member:
        return np.asarray(np.lib.format.read_array(member, allow_pickle=False), order="C")


def read(file: BinaryIO) -> tuple[Any, dict[str, NDArray[Any]]]:
    """Return the document, and the arrays by name."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if _DOCUMENT not in archive.namelist():
            raise DamageError(f"it has no {_DOCUMENT}")
        sizes = [each.file_size for each in members]
        _require_size("It", archive.getinfo(_DOCUMENT).file_size, sizes)
        # So a small file cannot unpack to a large one.
        is_stored = all(each.compress_type == zipfile.ZIP_STORED for each in members)
        if not is_stored or sum(sizes) > os.fstat(file.fileno()).st_size:
            raise DamageError("its members are compressed, or larger than the file")
        document = json.loads(archive.read(_DOCUMENT))
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise DamageError(f"its format is not {FORMAT!r}")
        version = document.get("version")
        if type(version) is not int or version < 1:
            raise DamageError(f"its version is {shown(version)}")
        if version > VERSION:
            raise DataError(
                f"It has version {shown(version)} of the format, and this netfield reads up to "
                f"version {VERSION}. Upgrade netfield."
            )
        names = (each.filename for each in members if each.filename.endswith(".npy"))
        return document, {each: _array(archive, each) for each in names}
