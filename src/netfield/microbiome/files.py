"""Opens the files of count tables, taxonomies and trees: text, BIOM, and QIIME 2's archives."""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from netfield.microbiome import lineages, mothur
from netfield.microbiome.features import (
    Features,
    SampleSheet,
    from_table,
    require_size,
    samples_are_rows,
    with_index,
)
from netfield.runtime.errors import DataError, SizeLimitError
from netfield.runtime.extras import optional
from netfield.tables.arrays import as_numbers
from netfield.tables.files.decoding import decode
from netfield.tables.files.reader import is_file, is_text
from netfield.tables.files.unpacking import as_folder, read_bytes
from netfield.tables.table import Table, as_table, read_table, without_header

_FEATURE_TABLE = "/data/feature-table.biom"
_HDF5 = b"\x89HDF"
_JSON = re.compile(rb'[\xef\xbb\xbf\xfe\xff\s\0]*\{[\s\0]*"')  # after any byte-order mark
_HEAD_BYTES = 1 << 20
_NEEDS_MENDING = re.compile(rb"#Compressed Format|taxlevel\t|Metaphlan2?_Analysis")
_METAPHLAN_WORDS = re.compile(r"^.*Metaphlan2?_Analysis\W+Metaphlan.*", re.MULTILINE)


def read_features(source: Any, sheet: SampleSheet, notes: list[str]) -> Features:
    """Read a count table from a file, a frame or a ``biom.Table``."""
    if is_file(source) and not as_folder(source):
        content, name = read_bytes(source, member=_FEATURE_TABLE)
        is_biom = content.startswith(_HDF5) or _JSON.match(content)
        source = _load_biom(content, name) if is_biom else _text_table(content, name)
    if hasattr(type(source), "matrix_data"):
        return _from_biom(source, sheet, notes)
    return from_table(source, sheet, notes)


def read_taxonomy(source: Any) -> Table:
    if isinstance(source, pd.Series):
        source = source.rename_axis("identifier").to_frame("taxonomy")
    if is_file(source) and not as_folder(source):
        source = _text_table(*read_bytes(source, member="/data/taxonomy.tsv"))
    table = as_table(with_index(source))
    if any(map(lineages.holds_lineages, table.names)):
        return table
    # The files of mothur's classify.seqs and of QIIME 1 have no header: a name, then its lineage.
    bare = without_header(table) or table
    columns = {f"column {j}": lineages.cells(bare, name) for j, name in enumerate(bare.names)}
    found = next((name for name, cells in columns.items() if ";" in "".join(cells)), None)
    if found is None or len(columns) < 2:
        return table
    return as_table({"taxonomy": columns.pop(found), **columns})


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


def _text_table(content: bytes, name: str) -> Any:
    """Mend what keeps a tool's file from being a plain table, keeping the lines' numbers."""
    head = content[:_HEAD_BYTES].replace(b"\0", b"")  # also in UTF-16
    has_quotes = b"\t" in head and mothur.QUOTED_CLADE.search(head)
    is_shared = mothur.SHARED_HEADER.search(head)
    if (has_quotes or is_shared or _NEEDS_MENDING.search(head)) and is_text(content):
        text = decode(content, name, has_option=False)
        if text.startswith("#Compressed Format"):
            return mothur.expand_counts(text, name)
        if is_shared:
            mothur.require_one_shared_label(text)
        text = text.replace('"', "") if has_quotes or text.startswith("taxlevel\t") else text
        # MetaPhlAn 2 writes a line of words below the header.
        content = _METAPHLAN_WORDS.sub("", text, count=1).encode()
    file = io.BytesIO(content)
    file.name = name
    return read_table(file)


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
            require_size(len(file["observation/ids"]), len(file["sample/ids"]))
            return biom.Table.from_hdf5(file)


def _from_biom(table: Any, sheet: SampleSheet, notes: list[str]) -> Features:
    require_size(*table.shape)
    if samples_are_rows(sheet.share(table.ids()), sheet.share(table.ids("observation")), notes):
        table = table.transpose()
    values = as_numbers(table.matrix_data.T.toarray(), "counts", 2)
    taxa = list(map(str, table.ids("observation")))
    samples = list(map(sheet.identifier, table.ids()))
    described = [one or {} for one in table.metadata(axis="observation") or ()]
    keys = dict.fromkeys(key for one in described for key in one)
    columns = {
        key: [_joined(one.get(key)) for one in described]
        for key in filter(lineages.holds_lineages, keys)
    }
    found = lineages.from_columns(as_table(columns), list(columns)) if columns else None
    return Features(values, samples, taxa, found)


def _joined(lineage: object) -> object:
    return ";".join(map(str, lineage)) if isinstance(lineage, list | tuple) else lineage
