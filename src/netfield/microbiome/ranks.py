"""Brings a table's features to separate taxa: sums them to a rank, and undoes nested ranks."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from netfield.microbiome.features import Features
from netfield.microbiome.lineages import (
    CONTRADICTED,
    DOMAIN,
    KINGDOM,
    RANKS,
    Lineage,
    from_texts,
    short_name,
    split,
    stratified_functions,
)
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.column import fold, spell
from netfield.tables.totals import is_called_total, require_no_totals, total_column

Taxa = tuple[Floats, list[Any]]  # (samples, taxa) abundances, and the taxa's names


def separate_taxa(table: Features, rank: str | None, notes: list[str]) -> Taxa:
    """Return taxa that share no reads. What the user should know is appended to ``notes``."""
    if totals := list(filter(is_called_total, table.taxa)):  # no sum shows one among nested ranks
        raise DataError(f"{totals[0]!r} in the counts is the total of the others. Drop it.")
    if functions := stratified_functions(list(map(spell, table.taxa))):
        table = _without_strata(table, functions, rank, notes)
        if rank is None:
            return table.values, table.taxa
    table = _without_root(table)
    lineages = table.lineages or from_texts(list(map(spell, table.taxa)))
    if lineages and _holds_ranks_side_by_side(table, lineages):
        return _picked(table, lineages, rank, notes)
    parents = _parents_if_nested(table, notes)
    if parents is None:
        _require_no_total(table.values, table.taxa)
    if rank is not None:
        values, taxa = _summed(
            table, _unify_case(_lineages_to_rank(table, lineages, rank), notes), rank, parents
        )
    elif parents is not None:
        values, taxa = _finest(table, parents, notes)
    else:
        return table.values, table.taxa
    if parents is not None:
        _require_no_total(values, taxa)
    return values, taxa


def _without_strata(
    table: Features, functions: list[str | None], rank: str | None, notes: list[str]
) -> Features:
    """Keep the community's functions, whose strata need not add up to them."""
    if rank is not None and table.lineages is None:
        raise DataError(
            f"The counts are functions, split by taxon as HUMAnN does, and have no {rank} to sum "
            "to: one read may count in several functions. Leave out rank= to read the functions, "
            "or pass MetaPhlAn's profiles for the taxa."
        )
    whole = set(map(spell, table.taxa))
    kept = [function not in whole for function in functions]
    if not all(kept):
        notes.append(
            f"The counts list functions beside their {kept.count(False)} parts by taxon, such as "
            f"{table.taxa[kept.index(False)]!r}. Only the whole functions are read. For the parts, "
            "pass the stratified table from humann_split_stratified_table."
        )
    return table.keeping(kept)


def _without_root(table: Features) -> Features:
    """Drop a root that holds every read, as in mothur's simple summary, and leads no lineage."""
    texts = list(map(fold, table.taxa))
    if "root" not in texts or len(texts) < 2 or any(re.match(r"root[;|]", text) for text in texts):
        return table
    others = [text != "root" for text in texts]
    below = table.keeping(others)
    tops = _parents(split(list(map(spell, below.taxa)))[0]) < 0
    root = table.values[:, texts.index("root")]
    return below if np.all(root >= 0.999 * below.values[:, tops].sum(axis=1)) else table


def _require_no_total(values: Floats, taxa: list[Any]) -> None:
    require_no_totals(values.T, lambda j: f"taxon {taxa[j]!r} of the counts", taxa)
    if (total := total_column(values, taxa)) is not None:
        raise DataError(
            f"{total!r} in the counts is the total of other taxa, whose reads it would count "
            "twice. Drop it, or name the taxa by their whole lineages."
        )


def _level(rank: str, lineages: Sequence[Lineage]) -> int:
    """Return the rank's level. Bacteria are a domain in some tables, and a kingdom in others."""
    held = {clade.level for lineage in set(lineages) for clade in lineage}
    level = RANKS.index(rank)
    if level not in held and level <= KINGDOM:
        level = DOMAIN + KINGDOM - level
    if level not in held:
        offered = listing(repr(name) for at, name in enumerate(RANKS) if at in held) or "none"
        raise DataError(
            f"The counts name no {rank}; their ranks are: {offered}. Choose one of those, or give "
            "fuller lineages with taxonomy=."
        )
    return level


def _holds_ranks_side_by_side(table: Features, lineages: list[Lineage]) -> bool:
    """Tell a table that repeats its reads at several ranks, with no lineages to link them."""
    if max(map(len, lineages)) != 1:
        return False
    levels = np.array([lineage[0].level if lineage else -1 for lineage in lineages])
    ranks = np.intersect1d(levels, range(len(RANKS)))
    if table.states_ranks and len(ranks) and len(set(levels) - {-1}) > 1:
        return True  # also with ranks between the usual ones, such as Kraken's S1
    if len(ranks) < 2:
        return False
    totals = table.values @ (levels[:, None] == ranks)
    return bool(np.all(totals[:, 1:] <= 1.001 * totals[:, :-1]))


def _picked(table: Features, lineages: list[Lineage], rank: str | None, notes: list[str]) -> Taxa:
    if rank is None:
        held = sorted({one[0].level for one in lineages if one} & set(range(len(RANKS))))
        rank = RANKS[int(held[-1])]
        notes.append(
            f"The counts hold several ranks ({listing(RANKS[int(at)] for at in held)}), which "
            f"count the same reads, so only the {rank} rank is read. Choose one with rank=."
        )
    level = _level(rank, lineages)
    kept = [j for j, lineage in enumerate(lineages) if lineage and lineage[0].level == level]
    return table.values[:, kept], [table.taxa[j] for j in kept]


def _parents(paths: Sequence[tuple[Hashable, ...]]) -> Ints:
    """Return the position of each path's nearest ancestor among the paths, or -1."""
    place = {path: j for j, path in enumerate(paths)}
    lengths = sorted({len(path) for path in place if path}, reverse=True)
    above = ([path[:k] for k in lengths if k < len(path)] for path in paths)
    return np.array([next((place[one] for one in each if one in place), -1) for each in above])


def _parents_if_nested(table: Features, notes: list[str]) -> Ints | None:
    """Return each feature's parent if clades include their members, and otherwise None.

    "Bacteria;Firmicutes" beside "Bacteria;Firmicutes;Bacilli" may be the whole phylum, or only the
    reads that got no class. Tools that write a bar mean the first; for others the numbers decide.
    """
    texts = list(map(spell, table.taxa))
    paths, mark = split(texts)
    parents = _parents(paths)
    by_name = bool((parents >= 0).any())
    if not by_name and table.lineages and len(set(table.lineages)) == len(texts):
        parents = _parents(table.lineages)
    if not (parents >= 0).any():
        return None
    rest, clades = _remainders(table.values, parents), _have_members(parents)
    covers = bool((rest[:, clades] >= 0).all())
    is_sum = ~rest[:, clades].any(axis=0) & ((table.values[:, clades] > 0).sum(axis=0) > 1)
    is_tree = 2 * np.count_nonzero(parents >= 0) >= len(parents)
    member = int(np.argmax(parents >= 0))
    if is_sum.mean() >= 0.5:
        return parents
    if not by_name:
        return None
    if (mark == "|" and (is_tree or "__" in texts[member])) or (
        covers and (is_tree or is_sum.any())
    ):
        return parents
    notes.append(
        f"{texts[parents[member]]!r} is read as the part of that clade with no finer name, apart "
        f"from {texts[member]!r}, since the clades' counts are not the sums of their members'. If "
        "they do include their members, keep the features of one rank only."
    )
    return None


def _have_members(parents: Ints) -> Mask:
    return np.isin(np.arange(len(parents)), parents)


def _sum_by(values: Floats, groups: Ints, size: int) -> Floats:
    """Add up the columns of each group; those of group -1 are left out."""
    kept = np.flatnonzero(groups >= 0)
    member = sparse.csr_array((np.ones(len(kept)), (groups[kept], kept)), (size, len(groups)))
    return np.asarray(member @ values.T).T


def _remainders(values: Floats, parents: Ints) -> Floats:
    """Subtract its members from each clade. A remainder within rounding error becomes zero."""
    rest = values - _sum_by(values, parents, len(parents))
    members = np.bincount(parents[parents >= 0], minlength=len(parents))
    digits = next((d for d in range(6) if np.array_equal(values, values.round(d))), None)
    unit = 1e-6 * np.abs(values).max() if digits is None else 10.0**-digits * (digits > 0)
    return np.where((members > 0) & (np.abs(rest) <= unit * (members + 1) / 2), 0.0, rest)


def _without_members(values: Floats, parents: Ints) -> tuple[Floats, Mask]:
    """Return what each feature holds beyond its members, and which features remain."""
    rest, clades = _remainders(values, parents), _have_members(parents)
    rest[:, clades] = np.maximum(rest[:, clades], 0.0)
    return rest, ~clades | rest.any(axis=0)


def _finest(table: Features, parents: Ints, notes: list[str]) -> Taxa:
    rest, remain = _without_members(table.values, parents)
    clades, member = _have_members(parents), int(np.argmax(parents >= 0))
    notes.append(
        f"The counts nest ranks: {table.taxa[parents[member]]!r} includes {table.taxa[member]!r}. "
        f"Only the {np.count_nonzero(~clades)} finest taxa are read, with what a clade holds "
        "beyond its members as 'unclassified'. Choose a rank with rank=, as in rank='genus'."
    )
    taxa = [f"unclassified {one}" if clades[j] else one for j, one in enumerate(table.taxa)]
    return rest[:, remain], [taxa[j] for j in np.flatnonzero(remain)]


def _lineages_to_rank(table: Features, lineages: list[Lineage] | None, rank: str) -> list[Lineage]:
    """Return each feature's lineage down to the rank."""
    if lineages is None:
        raise DataError(
            f"rank={rank!r} needs lineages whose ranks are known, and {table.taxa[0]!r} has none. "
            "Pass taxonomy=, a table of the features with a column for each rank (Phylum, Genus, "
            "...), or with a column 'taxonomy' such as 'k__Bacteria; p__Firmicutes'."
        )
    if odd := next((one for one in lineages if one and one[0].level == CONTRADICTED), None):
        raise DataError(
            f"The names in {';'.join(clade.name for clade in odd)!r} do not fit the ranks of their "
            f"positions, so its {rank} is not known. Give lineages that mark their ranks, as in "
            "'f__Lachnospiraceae; g__Blautia', or a column for each rank that holds only that rank."
        )
    level = _level(rank, lineages)
    if too_fine := [one[0].name for one in lineages if one and one[0].level > max(level, KINGDOM)]:
        raise DataError(
            f"Nothing names the {rank} of {too_fine[0]!r}. Give whole lineages with taxonomy=."
        )
    return [tuple(clade for clade in lineage if clade.level <= level) for lineage in lineages]


def _unify_case(lineages: list[Lineage], notes: list[str]) -> list[Lineage]:
    """Give each clade its commonest spelling, so that a slip in case does not split a taxon."""
    uses = Counter(clade for lineage in lineages for clade in lineage)
    usual = {(one.level, fold(one.name)): one for one, _ in reversed(uses.most_common())}
    if len(usual) == len(uses):
        return lineages
    read = {clade: usual[clade.level, fold(clade.name)] for clade in uses}
    slips = (f"{old.name!r} as {new.name!r}" for old, new in read.items() if old != new)
    notes.append(f"Some clades differ only in case, spacing or a period; read {listing(slips, 4)}.")
    return [tuple(read[clade] for clade in lineage) for lineage in lineages]


def _summed(table: Features, targets: list[Lineage], rank: str, parents: Ints | None) -> Taxa:
    values = table.values
    remain = np.ones(len(targets), dtype=bool)
    if parents is not None:
        # A feature whose parent has the same target is counted there, so a rank's rows stay exact.
        counted = np.array([p >= 0 and targets[p] == targets[j] for j, p in enumerate(parents)])
        while (passed := (parents >= 0) & counted[parents]).any():
            parents = np.where(passed, parents[parents], parents)
        values, remain = _without_members(values, np.where(counted, -1, parents))
        remain &= ~counted
    place = {one: k for k, one in enumerate(dict.fromkeys(compress(targets, remain)))}
    groups = np.array(
        [place[one] if kept else -1 for one, kept in zip(targets, remain, strict=True)]
    )
    return _sum_by(values, groups, len(place)), _names(list(place), _level(rank, targets))


def _names(lineages: list[Lineage], level: int) -> list[str]:
    """Name taxa by their last clade, or by their whole lineage where that name is shared."""

    def name(lineage: Lineage, whole: bool) -> str:
        if not lineage:
            return "unclassified"
        text = ";".join(clade.name for clade in lineage) if whole else short_name(lineage)
        return text if lineage[-1].level == level else f"unclassified {text}"

    uses = Counter(name(lineage, False) for lineage in lineages)
    return [name(lineage, uses[name(lineage, False)] > 1) for lineage in lineages]
