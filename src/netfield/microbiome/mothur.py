"""Reads what is peculiar to mothur's files: its quotation marks, labels and compressed counts."""

import re
from typing import NoReturn

import numpy as np
import pandas as pd

from netfield.microbiome.features import require_one_label, require_size
from netfield.runtime.errors import DataError, shown
from netfield.tables.columns.column import fold, spell

# A name in a lineage is quoted by itself, as in "Firmicutes"_unclassified(100);"Bacilli";
QUOTED_CLADE = re.compile(rb'^[^"\n]*"[^"\t\n;]+"(?:[_(]|;[^\n]*;\t|;[^\n]*;\r?$)', re.MULTILINE)
SHARED_HEADER = re.compile(rb"^\W*label\W+Group\W+num", re.MULTILINE | re.IGNORECASE)


def require_one_shared_label(text: str) -> None:
    """Look at the labels of a .shared file first: each has its own header, and its own width."""
    labels = re.findall(r"^([^\s#]+)\t[^\t\n]+\t\d+\t", text, re.MULTILINE)
    require_one_label(map(spell, labels))


def expand_counts(text: str, name: str) -> pd.DataFrame:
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
    require_size(len(rows), len(header) - 2)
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
