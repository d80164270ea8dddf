"""Finds the samples, the taxa and their lineages in a count table, whichever way round it is."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from netfield.microbiome import lineages
from netfield.microbiome.lineages import LEVEL_COLUMNS, LINEAGE_COLUMNS, Lineage, cells
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, SizeLimitError, listing
from netfield.tables.columns.column import fold, spell
from netfield.tables.columns.numerals import is_number
from netfield.tables.table import Table, as_table
from netfield.tables.totals import is_called_total

MAX_CELLS = 500_000_000

# Numbers that describe a taxon, and would otherwise pass for a sample that the sheet lacks.
_ABOUT_TAXA = re.compile(
    r"(ncbi|clade)?[_ ]?tax(onomy|on)?[_ ]?id|confidence|consensus|total|size|length"
    r"|taxlevel|rankid|daughterlevels|rownames|unnamed: 0"
)
_ABOUT_SAMPLES = re.compile(
    r"(?<![a-z])(total|sum|reads?|depth|age|sex|bmi|weight|score|batch|days?|weeks?|months?|time"
    r"|timepoint|visit|subject|patient|id)(?![a-z])",
    re.IGNORECASE,
)
_SAMPLE_COLUMN = re.compile(r"group|index|#?(sample)?[-_ .]?(id|name)?")
_LIKE_A_TAXON = re.compile(
    r".*(__|[;|]).*|[ACGTN]{30,}|(?i:z?otu|asv)[-_ ]?\d+|[0-9a-f]{32}|(READS_)?UNMAPPED"
)
# Tools name a sample after its file, and HUMAnN adds the unit.
_FILE_ENDING = re.compile(
    r"([-._ ](profiled?|taxonomic|metaphlan\d?|bugs_list|mpa|bracken|kraken2?|k?report|species"
    r"|genus|out(put)?|[FR]_filt|filt|fastq|fq|gz|txt|tsv"
    r"|kneaddata|abundance|rpks?|cpm|relab|genefamilies|pathabundance))$",
    re.IGNORECASE,
)
_ROW_NUMBERS = ("rownames", "unnamed: 0")
_BOOKKEEPING = ("label", "numotus", "numasvs", *_ROW_NUMBERS)


@dataclass(frozen=True)
class Features:
    """A count table, with a row for each sample. Its features may still overlap."""

    values: Floats
    samples: list[str]
    taxa: list[Any]
    lineages: list[Lineage] | None = None  # where the table gives them beside the names
    states_ranks: bool = False  # a column gives each feature's rank, but not its ancestors

    def keeping(self, kept: list[bool]) -> "Features":
        """Return the table with these features only."""
        found = self.lineages and list(compress(self.lineages, kept))
        taxa = list(compress(self.taxa, kept))
        return replace(self, values=self.values[:, kept], taxa=taxa, lineages=found)


class SampleSheet:
    """What the sample sheet says about the counts: which names are samples, and which are not."""

    def __init__(self, table: Table, identifiers: Iterable[Any]) -> None:
        self._table = table
        self._rows = {fold(identifier): row for row, identifier in enumerate(identifiers)}
        self.columns = set(map(fold, table.names))

    def identifier(self, name: Any) -> str:
        """Spell a name, without the ending of a file if that makes it one of the samples."""
        text = stem = spell(name)
        while fold(stem) not in self._rows:
            stem, cuts = _FILE_ENDING.subn("", stem)
            if not cuts:
                return text
        return stem

    def holds(self, name: Any) -> bool:
        return fold(self.identifier(name)) in self._rows

    def share(self, names: Sequence[Any]) -> float:
        return sum(map(self.holds, names)) / max(len(names), 1)

    def repeats(self, name: Any, samples: list[str], counts: Table) -> bool:
        """Tell a column of the counts that is a copy of the sheet's, as QIIME 2 appends them."""
        if fold(name) not in self.columns:
            return False
        ours = [cell.removesuffix(".0") for cell in cells(self._table, name)]
        theirs = zip(map(fold, samples), cells(counts, name), strict=True)
        return all(
            ours[self._rows[s]] == c.removesuffix(".0") for s, c in theirs if s in self._rows
        )


def require_size(features: int, samples: int) -> None:
    if features * samples > MAX_CELLS:
        raise SizeLimitError(
            f"The table has {features:,} features in {samples:,} samples, past the limit of "
            f"{MAX_CELLS:,} cells. Collapse or filter the features first."
        )


def require_one_label(labels: Iterable[str]) -> None:
    if len(held := dict.fromkeys(labels)) > 1:
        raise DataError(
            f"The counts hold OTUs at several distances: {listing(held)}. Keep the rows of one "
            "label, as make.shared(label=) does."
        )


def _has_unnamed_index(table: object) -> bool:
    return isinstance(table, pd.DataFrame) and table.index.names == [None]


def with_index(table: Any) -> Any:
    """Make a column of a frame's unnamed text index, which then holds its identifiers."""
    if _has_unnamed_index(table) and table.index.dtype.kind in "OU":
        return table.rename_axis("identifier").reset_index()
    return table


def samples_are_rows(in_header: float, in_rows: float, notes: list[str]) -> bool:
    """Choose the side of a table with the larger share of names that are in the sheet."""
    if min(in_header, in_rows) > 0.5:
        notes.append(
            "Both the rows and the columns of the counts are named like samples; the "
            f"{'rows' if in_rows > in_header else 'columns'} are taken for them. To be sure, give "
            "the taxa other names."
        )
    return in_rows > in_header


def from_table(source: Any, sheet: SampleSheet, notes: list[str]) -> Features:
    table = as_table(_with_numbered_index(with_index(source), sheet))
    if {"relative_abundance", "new_est_reads"} & set(map(fold, table.names)):
        raise DataError(
            "The counts are the profile of a single sample. Join the samples' profiles first, with "
            "MetaPhlAn's merge_metaphlan_tables.py or Bracken's combine_bracken_outputs.py."
        )
    if all(fold(name).endswith("_coverage") for name in table.names[1:] or [""]):
        raise DataError(
            "The counts are HUMAnN's pathway coverages, which are no abundances. Pass its table "
            "of pathway abundances."
        )
    header = _sample_columns(table)
    shares = {
        j: sheet.share(cells(table, table.names[j])) for j in _identifier_columns(table, sheet)
    }
    key = max(shares, key=shares.__getitem__)
    in_header = sheet.share([header[name] for name in table.names[1:] if name in header])
    if samples_are_rows(in_header, shares[key], notes):
        return _with_samples_in_rows(table, table.names[key], sheet, notes)
    return _with_samples_in_columns(table, header, sheet)


def _with_numbered_index(frame: Any, sheet: SampleSheet) -> Any:
    """Bring in an unnamed index of numbers, unless the first column can name the rows."""
    if not _has_unnamed_index(frame) or frame.empty:
        return frame
    in_columns = sheet.holds(frame.columns[0])
    in_rows = not sheet.share(list(frame.columns)) and sheet.share(list(frame.index)) == 1
    first = frame.iloc[:, 0]
    if in_columns or (in_rows and first.dtype.kind in "iuf" and not _names_samples(first.name)):
        return frame.rename_axis("identifier")
    return frame


def _names_samples(name: Any) -> bool:
    return bool(_SAMPLE_COLUMN.fullmatch(fold(name)))


def _is_numeric(table: Table, name: Any) -> bool:
    """Tell whether a column has any number, so that one with a typo is reported, not skipped."""
    column = table.column(name)
    if column.codes is None:
        return column.values.dtype.kind in "iuf" and not column.is_missing().all()
    return any(map(is_number, column.values)) or bool(column.failures().any())


def _identifier_columns(table: Table, sheet: SampleSheet) -> list[int]:
    """Return the positions of the columns that may hold samples' identifiers."""
    names = table.names
    found = [
        j
        for j, name in enumerate(names)
        if not _is_numeric(table, name)
        or (j < 3 and (_names_samples(name) or fold(name) in sheet.columns))
    ]
    # R's row numbers may equal identifiers by accident.
    return found if found and fold(names[0]) in _ROW_NUMBERS else [*found, 0]


def _sample_columns(table: Table) -> dict[Any, Any]:
    """Return each column's sample. Bracken writes reads and fractions; the reads are used."""
    folded = set(map(fold, table.names))
    samples = {}
    for name in table.names:
        stem, _, kind = spell(name).rpartition("_")
        pair = {fold(f"{stem}_num"), fold(f"{stem}_frac")}
        if fold(name) not in pair or not pair <= folded:
            samples[name] = name
        elif fold(kind) == "num":
            samples[name] = stem
    return samples


def _with_samples_in_columns(table: Table, header: dict[Any, Any], sheet: SampleSheet) -> Features:
    others = [name for name in header if not sheet.holds(header[name])]
    key = _naming_column(table, others)
    columns = {}
    for name in header:
        if sheet.holds(header[name]):
            columns[name] = table.numbers(name)
        elif name != key and not _ABOUT_TAXA.fullmatch(fold(name)) and _is_numeric(table, name):
            columns[name] = np.zeros(len(table))  # only its name is used, to report it
    values = np.array(list(columns.values())).reshape(len(columns), len(table))
    samples = [sheet.identifier(header[name]) for name in columns]

    taxa = _taxa(table, key, others)
    annotations = [name for name in others if name != key or lineages.is_rank_column(key)]
    if found := lineages.from_columns(table, annotations):
        return Features(values, samples, taxa, found)
    level = next((name for name in others if fold(name) in LEVEL_COLUMNS), None)
    if level is not None and lineages.from_texts(texts := list(map(spell, taxa))) is None:
        found = lineages.from_levels(texts, cells(table, level))
    return Features(values, samples, taxa, found, states_ranks=found is not None)


def _naming_column(table: Table, others: list[Any]) -> Any:
    """Return the column that names the taxa: the first, unless it only numbers or ranks them."""
    words = [name for name in others if not _is_numeric(table, name)]
    if "rankid" in map(fold, others) and "taxon" in table:
        return table.find("taxon")
    first = table.names[0]
    if first not in others and not words:
        raise DataError(
            f"The first column of the counts is the sample {first!r}, and none names the taxa. "
            "Add a column of their names."
        )
    only_numbers = first not in words and _ABOUT_TAXA.fullmatch(fold(first))
    if first in others and not only_numbers and not lineages.is_rank_column(first):
        return first
    unranked = (name for name in words if not lineages.is_rank_column(name))
    distinct = (name for name in unranked if len(set(cells(table, name))) == len(table))
    if only_numbers:  # a column of lineages describes such features, and does not rename them
        distinct = (name for name in distinct if fold(name) not in LINEAGE_COLUMNS)
    return next(distinct, first if first in others else words[0])


def _taxa(table: Table, key: Any, others: list[Any]) -> list[Any]:
    ranks = [name for name in others if lineages.is_rank_column(name)]
    if key in ranks and len(ranks) > 1:
        rows = zip(*(cells(table, name) for name in ranks), strict=True)
        return [";".join(cell or "NA" for cell in row) for row in rows]
    if "rankid" in map(fold, others):
        return _mothur_lineages(cells(table, "rankID"), cells(table, key))
    codes, labels = table.labels(key)
    return list(labels.take(codes).tolist())


def _mothur_lineages(places: list[str], names: list[str]) -> list[str]:
    """Spell out a tax.summary, in which clade 0.1.2 is a member of 0.1, and 0 is the root."""
    whole: dict[str, str] = {}
    for place, name in zip(places, names, strict=True):
        above = whole.get(place.rpartition(".")[0])
        whole[place] = name if above is None else f"{above}|{name}"
    if len(whole) < len(places):
        raise DataError("Column 'rankID' repeats a value. Read the file as mothur wrote it.")
    return list(whole.values())


def _with_samples_in_rows(table: Table, key: Any, sheet: SampleSheet, notes: list[str]) -> Features:
    codes, labels = table.labels(key)
    if len(labels) < len(table) and "label" in table:
        require_one_label(cells(table, "label"))
    samples = list(map(sheet.identifier, labels.take(codes)))
    blank = {name for name in table.names if table.column(name).is_missing().all()}
    blank = {name for name in blank if _LIKE_A_TAXON.fullmatch(spell(name))}  # to be reported
    numeric = [n for n in table.names if n != key and (n in blank or _is_numeric(table, n))]
    numeric = [name for name in numeric if fold(name) not in _BOOKKEEPING]
    others = [name for name in numeric if not sheet.repeats(name, samples, table)]
    taxa = _taxon_names([name for name in others if fold(name) not in sheet.columns])
    if not taxa:
        raise DataError(
            "The counts have no column of numbers that the sheet does not have too. If one table "
            "holds both, split its columns, or read it with Longitudinal.from_wide."
        )
    if odd := sorted(set(others) - set(taxa), key=others.index):
        notes.append(
            "Columns of the counts whose names describe samples rather than taxa are left out: "
            f"{listing(map(repr, odd))}. Drop them, or name them like the other taxa."
        )
    return Features(np.transpose([table.numbers(name) for name in taxa]), samples, taxa)


def _taxon_names(names: list[Any]) -> list[Any]:
    """Return the names that look like taxa, and not like facts about a sample, such as "age"."""
    texts = list(map(spell, names))
    tops = {path[0] for path in lineages.split(texts)[0] if len(path) > 1}
    tops |= {text.rpartition("|")[0] for text in texts}  # a function's name may hold a semicolon
    alike = [bool(_LIKE_A_TAXON.fullmatch(t)) or t in tops or lineages.is_unnamed(t) for t in texts]
    if 2 * sum(alike) <= len(names):
        facts = [_ABOUT_SAMPLES.search(t) or is_called_total(t) for t in texts]
        alike = [fits or not fact for fits, fact in zip(alike, facts, strict=True)]
    return list(compress(names, alike))
