"""Joins a count table, as a sequencing tool wrote it, to a sample sheet."""

import warnings
from dataclasses import replace
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from netfield.containers.container import holding
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import measurements
from netfield.microbiome.features import Features, SampleSheet, with_index
from netfield.microbiome.files import read_features, read_taxonomy
from netfield.microbiome.lineages import RANKS, Lineage, cells, from_columns
from netfield.microbiome.ranks import separate_taxa
from netfield.runtime.arrays import Ints, SparseMatrix
from netfield.runtime.errors import DataError, DataWarning, listing
from netfield.runtime.settings import one_of
from netfield.tables.arrays import as_names
from netfield.tables.columns.column import as_column, spell
from netfield.tables.columns.identifiers import positions
from netfield.tables.inputs import Label, TableLike
from netfield.tables.table import Table, as_table


class BiomTable(Protocol):
    @property
    def matrix_data(self) -> SparseMatrix: ...


def read_counts(
    counts: TableLike | BiomTable,
    samples: TableLike,
    *,
    subject: Label,
    time: Label,
    sample: Label = None,
    duplicates: Literal["keep", "mean"] = "keep",
    rank: str | None = None,
    taxonomy: "TableLike | pd.Series[str] | None" = None,
) -> Longitudinal:
    """Read a table of counts or abundances, and a sheet that says whose each sample is.

    Parameters
    ----------
    counts : path, open file, data frame or biom.Table
        A table from MetaPhlAn, HUMAnN, Bracken, DADA2, mothur or QIIME 2 (also its ``.qza``), or
        a BIOM file, perhaps compressed. The sheet's identifiers show whether its samples are rows
        or columns. Columns of annotations are skipped.
    samples : path or data frame
        The sample sheet, such as QIIME's metadata file. Its other columns become covariates.
    subject, time : str
        Columns of the sheet.
    sample : str, optional
        The sheet's column of sample identifiers; by default the first.
    duplicates : {"keep", "mean"}
        Whether to average a subject's samples of one time.
    rank : str, optional
        One of domain, kingdom, phylum, class, order, family, genus, species and strain. Features
        are summed to it, or it is picked from a table that holds several. Reads with no name at
        that rank are kept, as "unclassified" and the nearest name above. Without it, a table that
        nests ranks gives its finest taxa, with a warning.
    taxonomy : path, data frame or Series, optional
        The features' lineages for ``rank``, if the counts lack them: QIIME 2's ``taxonomy.qza``,
        DADA2's table of taxa, or mothur's ``.taxonomy`` and ``.cons.taxonomy``.

    Returns
    -------
    Longitudinal
        The counts, ready for `log_ratio`. A ``DataWarning`` names the samples that only one of the
        two tables holds, which are left out.

    Examples
    --------
    >>> counts = {"taxon": ["g__A;s__1", "g__A;s__2", "g__B;s__3"], "x": [1, 2, 4], "y": [0, 5, 7]}
    >>> sheet = {"id": ["x", "y"], "host": [1, 1], "day": [0, 7]}
    >>> data = nf.microbiome.read_counts(counts, sheet, subject="host", time="day", rank="genus")
    >>> data.variables.tolist(), data.values.tolist()
    (['g__A', 'g__B'], [[3.0, 4.0], [5.0, 7.0]])
    """
    rank = rank.casefold() if isinstance(rank, str) else rank
    one_of(rank, "rank", (None, *RANKS))
    if taxonomy is not None and rank is None:
        raise ValueError("taxonomy= serves to sum the counts to a rank; give one, as rank='genus'.")
    sheet = as_table(with_index(samples) if sample is None else samples)
    sample = sheet.names[0] if sample is None else sheet.find(sample)
    subject, time = sheet.find(subject), sheet.find(time)
    codes, labels = sheet.labels(sample)
    identifiers = as_names(labels.take(codes), len(sheet), f"Column {sample!r} of the sample sheet")

    notes: list[str] = []
    table = read_features(counts, SampleSheet(sheet, identifiers), notes)
    rows, matched = _join(sheet, sample, identifiers, table.samples, notes)
    table = replace(table, values=table.values[matched])
    if taxonomy is not None:
        lineages = _look_up(table, read_taxonomy(taxonomy), notes)
        table = replace(table, lineages=lineages, states_ranks=False)
    values, taxa = separate_taxa(table, rank, notes)
    names = pd.Index(taxa, tupleize_cols=False)
    if not names.is_unique:
        raise DataError(
            f"The counts repeat the taxon {names[names.duplicated()][0]!r}. Give each name once"
            f"{', or sum them to a rank with rank=' if rank is None else ''}."
        )
    for note in notes:
        warnings.warn(DataWarning(note), stacklevel=2)

    as_text = [sample] if sheet.column(subject).labels else [sample, subject]
    frame = sheet.to_pandas(text=as_text).take(rows)
    joined = as_table(frame.set_axis(pd.Index(identifiers.take(rows).tolist())))
    keys = joined.column(subject), joined.column(time)
    covariates = joined.covariates([subject, time])
    if sample in covariates:
        covariates[sample] = frame[sample].to_numpy()  # 1.10 is not 1.1
    return holding(Longitudinal, measurements(values, names, *keys, covariates, duplicates))


def _join(
    sheet: Table, sample: Label, identifiers: "pd.Index[Any]", counted: list[str], notes: list[str]
) -> tuple[Ints, Ints]:
    """Return the positions, in the sheet and in the counts, of the samples that both hold."""
    found = sheet.positions(sample, counted, "the counts", strict=False)
    rows = np.flatnonzero(found >= 0)
    if not len(rows):
        try:
            sheet.positions(sample, counted, "the counts")
        except DataError as error:  # it knows about lost zeros and R's prefix
            raise DataError(
                f"No sample of the sheet names a column or a row of the counts. {error} If "
                f"{sample!r} does not hold the sheet's identifiers, name their column with sample=."
            ) from None
    for lost, fault in (
        (identifiers[found < 0], "of the sheet have no counts"),
        (pd.Index(counted).delete(found[rows]), "of the counts are not in the sheet"),
    ):
        if len(lost):
            notes.append(f"{len(lost)} samples {fault}, and are left out: {listing(lost)}.")
    return rows, found[rows]


def _look_up(table: Features, taxonomy: Table, notes: list[str]) -> list[Lineage]:
    """Return the lineage of each feature; it is empty where the taxonomy lacks the feature."""
    wanted = set(map(spell, table.taxa))
    key = max(taxonomy.names, key=lambda name: len(wanted.intersection(cells(taxonomy, name))))
    if (lineages := from_columns(taxonomy, taxonomy.others([key]))) is None:
        raise DataError(
            f"The taxonomy has the columns {listing(map(repr, taxonomy.names))}. Beside the "
            "features' names it needs a column for each rank (Phylum, Genus, ...), or a column "
            "'taxonomy' whose lineages mark their ranks, as 'k__Bacteria; p__Firmicutes' does."
        )
    codes, labels = taxonomy.labels(key)
    found = positions(as_column(table.taxa, "taxa"), labels.take(codes), "the taxonomy", False)
    lost = [taxon for taxon, row in zip(table.taxa, found, strict=True) if row < 0]
    if len(lost) == len(found):
        raise DataError(
            f"No feature of the counts ({listing(lost, 2)}) is in the taxonomy "
            f"({listing(labels, 2)}). Name them alike."
        )
    if lost:
        notes.append(
            f"{len(lost)} features are not in the taxonomy, and count as 'unclassified': "
            f"{listing(lost, 4)}."
        )
    return [lineages[row] if row >= 0 else () for row in found]
