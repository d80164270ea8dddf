"""Opens the files of count tables, taxonomies and trees: text, BIOM, and QIIME 2's archives."""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from netfield.microbiome import lineages
from netfield.microbiome.features import (
    Features,
    SampleSheet,
    from_table,
    samples_are_rows,
    with_index,
)
from netfield.runtime.errors import DataError, SizeLimitError, shown
from netfield.runtime.extras import optional
from netfield.tables.arrays import as_numbers
from netfield.tables.columns.column import fold, spell
from netfield.tables.files.decoding import decode
from netfield.tables.files.reader import is_file
from netfield.tables.files.unpacking import read_bytes
from netfield.tables.table import Table, as_table, read_table

MAX_CELLS = 500_000_000

_FEATURE_TABLE = "/data/feature-table.biom"
_HDF5 = b"\x89HDF"
_JSON = re.compile(rb'[\xef\xbb\xbf\xfe\xff\s\0]*\{[\s\0]*"')  # after any byte-order mark
_HEAD_BYTES = 1 << 20
_NEEDS_MENDING = re.compile(rb"#Compressed Format|taxlevel\t|Metaphlan2?_Analysis")
_METAPHLAN_WORDS = re.compile(r"^.*Metaphlan2?_Analysis\W+Metaphlan.*", re.MULTILINE)


def read_features(source: Any, sheet: SampleSheet, notes: list[str]) -> Features:
    """Read a count table from a file, a frame or a ``biom.Table``."""
    if is_file(source):
        content, name = read_bytes(source, member=_FEATURE_TABLE)
        is_biom = content.startswith(_HDF5) or _JSON.match(content)
        source = _load_biom(content, name) if is_biom else _text_table(content, name)
    if hasattr(type(source), "matrix_data"):
        return _from_biom(source, sheet, notes)
    return from_table(source, sheet, notes)


def read_taxonomy(source: Any) -> Table:
    if isinstance(source, pd.Series):
        source = source.rename_axis("identifier").to_frame("taxonomy")
    if is_file(source):
        source = _text_table(*read_bytes(source, member="/data/taxonomy.tsv"))
    return as_table(with_index(source))


def read_newick(source: Any) -> tuple[str, str]:
    """Return the text of a tree, and a name for messages."""
    is_newick = isinstance(source, str) and source.lstrip().startswith(("(", "["))
    if is_newick and not os.path.exists(source):
        return source, "The tree"
    if not is_file(source):
        raise TypeError(
            f"A tree is Newick text, a file or a dendropy.Tree, not a {type(source).__name__}."
        )
    content, name = read_bytes(source, member=("/data/tree.nwk", _FEATURE_TABLE))
    if content.startswith(_HDF5):
        with _reading_biom(name), _hdf5(content) as file:
            tree = file.get("observation/group-metadata/phylogeny")
            content = b"" if tree is None else bytes(tree[0])
        if not content:
            raise DataError(f"{name} is a BIOM table without a phylogeny. Pass the tree's file.")
    try:
        return decode(content, name), name
    except DataError:  # a name in another encoding matters only if the network needs that tip
        return content.decode(errors="replace"), name


def _require_size(features: int, samples: int) -> None:
    if features * samples > MAX_CELLS:
        raise SizeLimitError(
            f"The table has {features:,} features in {samples:,} samples, past the limit of "
            f"{MAX_CELLS:,} cells. Collapse or filter the features first."
        )


def _text_table(content: bytes, name: str) -> Any:
    """Mend what keeps a tool's file from being a plain table, keeping the lines' numbers."""
    if _NEEDS_MENDING.search(content[:_HEAD_BYTES].replace(b"\0", b"")):  # also in UTF-16
        text = decode(content, name, has_option=False)
        if text.startswith("#Compressed Format"):
            return _expand_mothur(text, name)
        # mothur writes "Firmicutes"_unclassified, and MetaPhlAn 2 a line of words below the header.
        text = text.replace('"', "") if text.startswith("taxlevel\t") else text
        content = _METAPHLAN_WORDS.sub("", text, count=1).encode()
    file = io.BytesIO(content)
    file.name = name
    return read_table(file)


def _expand_mothur(text: str, name: str) -> pd.DataFrame:
    """Read mothur's compressed count_table, in which "2,10" is 10 reads in the second sample."""

    def refuse(number: int, fault: str) -> NoReturn:
        raise DataError(
            f"Line {number} of {name} {fault}. Pass the file as mothur wrote it, or write it "
            "again with count.seqs(compress=f)."
        )

    lines = [
        (number, [cell.strip() for cell in line.strip().split("\t" if "\t" in line else None)])
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and line[0] != "#"
    ]
    (start, header), *rows = lines or [(1, [])]
    if len(header) < 3 or fold(header[1]) != "total":
        refuse(start, "is not the header of a count_table: a name, 'total', and the samples")
    _require_size(len(rows), len(header) - 2)
    values = np.zeros((len(rows), len(header) - 2))
    for row, (number, cells) in zip(values, rows, strict=True):
        for cell in filter(None, cells[2:]):
            pair = re.fullmatch(r"([0-9]{1,9}),([0-9]{1,15})", cell)
            if pair is None or not 1 <= int(pair[1]) <= len(row):
                refuse(number, f"has {shown(cell)}, where a sample's number and its count belong")
            row[int(pair[1]) - 1] = int(pair[2])
        if len(cells) < 2 or pd.to_numeric(cells[1], errors="coerce") != row.sum():
            refuse(number, f"has {spell(row.sum())} reads, which is not the total that it states")
    return pd.DataFrame(values, pd.Index([cells[0] for _, cells in rows], name="id"), header[2:])


def _hdf5(content: bytes) -> Any:
    return optional("h5py", "microbiome").File(io.BytesIO(content))


@contextmanager
def _reading_biom(name: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError, DataError, SizeLimitError):
        raise
    except Exception as error:  # biom and h5py raise all kinds
        raise DataError(f"{name} holds no readable BIOM feature table: {error!r}") from None


def _load_biom(content: bytes, name: str) -> Any:
    biom = optional("biom", "microbiome")
    with _reading_biom(name):
        if not content.startswith(_HDF5):
            return biom.Table.from_json(json.loads(decode(content, name, has_option=False)))
        with _hdf5(content) as file:
            _require_size(len(file["observation/ids"]), len(file["sample/ids"]))
            return biom.Table.from_hdf5(file)


def _from_biom(table: Any, sheet: SampleSheet, notes: list[str]) -> Features:
    _require_size(*table.shape)
    if samples_are_rows(sheet.share(table.ids()), sheet.share(table.ids("observation")), notes):
        table = table.transpose()
    values = as_numbers(table.matrix_data.T.toarray(), "counts", 2)
    taxa = list(map(str, table.ids("observation")))
    samples = list(map(sheet.identifier, table.ids()))
    described = [one or {} for one in table.metadata(axis="observation") or ()]
    keys = dict.fromkeys(key for one in described for key in one)
    columns = {
        key: [_joined(one.get(key)) for one in described]
        for key in keys
        if fold(key) in lineages.LINEAGE_COLUMNS or lineages.is_rank_column(key)
    }
    found = lineages.from_columns(as_table(columns), list(columns)) if columns else None
    return Features(values, samples, taxa, found)


def _joined(lineage: object) -> object:
    return ";".join(map(str, lineage)) if isinstance(lineage, list | tuple) else lineage
