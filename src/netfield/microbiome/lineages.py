"""Reads lineages, such as "k__Bacteria|p__Firmicutes", into clades of known rank."""

import re
from collections.abc import Sequence
from itertools import dropwhile
from typing import Any, NamedTuple, TypeAlias

from netfield.tables.columns.column import fold, spell
from netfield.tables.table import Table

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species", "strain")
DOMAIN, KINGDOM, PHYLUM, CLASS, ORDER, FAMILY, GENUS, SPECIES = range(8)
CONTRADICTED = -2  # the level of every part of a lineage whose names do not fit their positions
LINEAGE_COLUMNS = (
    *("taxonomy", "taxon", "lineage", "consensus lineage", "consensuslineage"),
    *("clade_name", "#clade_name", "classification", "#classification", "otucontaxonomy"),
)
LEVEL_COLUMNS = ("taxonomy_lvl", "lvl_type", "rank")

_LETTERS = "dkpcofgst"
_LEVEL_OF_NAME = {name: level for level, name in enumerate(RANKS)} | {"superkingdom": DOMAIN}
_NUMBERED_COLUMN = re.compile(r"(?:rank|level|taxonomy)[_ ]?\d")  # phyloseq's Rank1, Rank2, ...
_PREFIX = re.compile(rf"(?:(?P<letter>[{_LETTERS}])|(?P<domain>sk)|D_(?P<depth>\d+)_)__?")
_UNNAMED = re.compile(
    r"(?:[a-z]{1,2}__?|D_\d+__|_+)?(?i:na|nan|none|other|root|unassigned|unclassified|unknown)?"
)
_TOPS = re.compile(r"bacteria|archaea|eukary[a-z]+|fungi|viruses|viridiplantae|metazoa", re.I)
_DECORATION = re.compile(r'"|\([\d.]+\)$')  # mothur quotes names, and adds their support
_ROOTS = re.compile(r"(?:r__)?(?:root|ncbi|life|biota|cellular[ _]organisms)", re.I)
# Endings that the codes of nomenclature reserve for one rank. Others, such as a suborder's -ineae,
# also end names of higher ranks (Anaerolineae).
_ENDINGS = {"ales": ORDER, "aceae": FAMILY, "idae": FAMILY}
_BINOMIAL = re.compile(r"([A-Z][a-z]+) (?!bacterium|archaeon|group|clade|cluster|un)[a-z]+")
_ENDING = re.compile(rf"[A-Z][a-z]+?({'|'.join(_ENDINGS)})")
# What NCBI sets between a domain and its phyla: "Terrabacteria group", "Bacillati".
_ABOVE_PHYLA = re.compile(r"[A-Za-z/]+[ _]group|[A-Z][a-z]+ati|Opisthokonta|Amorphea|Sar|SAR")
# HUMAnN's "pathway|g__Genus.s__Species" is what one taxon contributes to a function.
_STRATUM = re.compile(
    r"[^|]+\|[gs]__[^|]*\.[st]__[^|]*"
    r"|(?:UniRef|UNINTEGRATED|UNGROUPED|K\d{5}\b|[^|]*(?:PWY|RXN|: ))[^|]*\|[^|]+"
)


class Clade(NamedTuple):
    level: float  # its place in RANKS; a clade between two ranks lies halfway
    name: str


Lineage: TypeAlias = tuple[Clade, ...]  # from the top down, without the ranks that have no name
Path: TypeAlias = tuple[str, ...]  # the parts as written


def is_unnamed(part: str) -> bool:
    """Tell whether a name is a placeholder, such as "g__", "NA" or "Unassigned"."""
    return bool(_UNNAMED.fullmatch(part))


def split(texts: Sequence[str]) -> tuple[list[Path], str]:
    """Return each text's parts, and the mark that separates them."""
    whole = "\n".join(texts)
    mark = max(";|", key=whole.count)
    if mark not in whole:  # R turns either mark into a period in the name of a column
        return [tuple(re.split(r"\.+(?=[a-z]__)", text)) for text in texts], "."
    return [tuple(map(str.strip, text.removesuffix(mark).split(mark))) for text in texts], mark


def stratified_functions(texts: Sequence[str]) -> list[str | None] | None:
    """Return the function of which each feature is a stratum, if the table is like HUMAnN's."""
    if not any(map(_STRATUM.fullmatch, texts)):
        return None
    return [text.rpartition("|")[0] or None for text in texts]


def from_texts(texts: Sequence[str]) -> list[Lineage] | None:
    """Return the lineages, or None if nothing tells the ranks of their parts."""
    distinct = list(dict.fromkeys(texts))
    paths = [tuple(_DECORATION.sub("", part) for part in path) for path in split(distinct)[0]]
    paths = [tuple(dropwhile(_ROOTS.fullmatch, path)) for path in paths]
    depth = max(map(len, paths))
    # Alone, a name such as "c_difficile" is no class.
    if any(_PREFIX.match(part) and (depth > 1 or "__" in part) for p in paths for part in p):
        lineages = list(map(_by_prefix, paths))
    elif depth == SPECIES or (depth < SPECIES and any(p and _TOPS.fullmatch(p[0]) for p in paths)):
        lineages = [_by_position(range(KINGDOM, KINGDOM + len(path)), path) for path in paths]
    else:
        return None
    return list(map(dict(zip(distinct, lineages, strict=True)).__getitem__, texts))


def _fits(level: float, name: str, above: str) -> bool:
    """Tell whether a name can be of this rank, below the name ``above``."""
    if (prefix := _PREFIX.match(name)) and prefix["letter"] and "__" in prefix[0]:
        return max(_LETTERS.index(prefix["letter"]), KINGDOM) == max(level, KINGDOM)
    name, above = (
        _PREFIX.sub("", each, count=1) if "__" in each else each for each in (name, above)
    )
    if ending := _ENDING.fullmatch(name):
        return level == _ENDINGS[ending[1]]
    if _TOPS.fullmatch(name) or _ROOTS.fullmatch(name):
        return level <= KINGDOM
    if (binomial := _BINOMIAL.fullmatch(name)) and binomial[1] == above:
        return level >= SPECIES
    return level != PHYLUM or not _ABOVE_PHYLA.fullmatch(name)


def _by_position(levels: Sequence[float], path: Path, declared: bool = False) -> Lineage:
    """Take ranks from positions, unless a name contradicts its own.

    A name that only repeats the one above fills a gap. Under a ``declared`` rank, any name of
    another rank is taken to do so.
    """
    names = list(path)
    for j, (level, above) in enumerate(zip(levels, ("", *path), strict=False)):
        if _fits(level, path[j], above):
            continue
        if not declared and path[j] not in path[:j] and not is_unnamed(path[j]):
            return _contradicted(path)
        names[j] = ""
    return _named(levels, names)


def _contradicted(path: Path) -> Lineage:
    return _named([CONTRADICTED] * len(path), path)


def _by_prefix(path: Path) -> Lineage:
    levels: list[float] = []
    for part in path:
        if (prefix := _PREFIX.match(part)) is None:
            levels.append(levels[-1] // 1 + 0.5 if levels else -0.5)
        elif prefix["depth"]:
            levels.append(KINGDOM + int(prefix["depth"][:3]))
        else:
            levels.append(DOMAIN if prefix["domain"] else _LETTERS.index(prefix["letter"]))
    is_numbered = bool(path) and path[0].startswith("D_0_")  # SILVA's D_5__ is only a position
    return _by_position(levels, path) if is_numbered else _named(levels, path)


def _named(levels: Sequence[float], path: Sequence[str]) -> Lineage:
    return tuple(Clade(*pair) for pair in zip(levels, path, strict=True) if not is_unnamed(pair[1]))


def cells(table: Table, name: Any) -> list[str]:
    """Return a column as text, which is empty where it is missing."""
    column = table.column(name).as_text()
    return list(map(spell, column.spread(column.values, "")))


def is_rank_column(name: Any) -> bool:
    return fold(name) in _LEVEL_OF_NAME or bool(_NUMBERED_COLUMN.fullmatch(fold(name)))


def holds_lineages(name: Any) -> bool:
    return fold(name) in LINEAGE_COLUMNS or is_rank_column(name)


def from_columns(table: Table, names: list[Any]) -> list[Lineage] | None:
    """Return the lineages that some of these columns hold: in one, or in one for each rank."""
    ranks = sorted(
        (_LEVEL_OF_NAME[fold(n)], j) for j, n in enumerate(names) if fold(n) in _LEVEL_OF_NAME
    )
    for name in filter(holds_lineages, names):
        table.column(name).require_no_failures()
    by_rank = [cells(table, names[j]) for _, j in ranks]
    whole = [cells(table, name) for name in names if fold(name) in LINEAGE_COLUMNS][:1]
    whole = whole or [cells(table, name) for name in names if is_rank_column(name)]
    texts = [";".join(parts) for parts in zip(*whole, strict=True)]
    if len(ranks) < 2 and texts and (lineages := from_texts(texts)):
        return lineages
    levels = [level for level, _ in ranks]
    paths = list(zip(*by_rank, strict=True))
    distinct = set(paths)
    # A few names may stand in for missing ones. If most lineages misfit, the columns are shifted.
    shifted = [path for path in distinct if _by_position(levels, path) == _contradicted(path) != ()]
    read = {path: _by_position(levels, path, declared=True) for path in distinct}
    if 2 * len(shifted) > len(distinct):
        read |= {path: _contradicted(path) for path in shifted}
    return [read[path] for path in paths] or None


def from_levels(taxa: Sequence[str], codes: Sequence[str]) -> list[Lineage] | None:
    """Return lineages of one clade each, from ranks in words or in Kraken's letters (G, S, S1)."""

    def level(code: str) -> float:
        if match := re.fullmatch(rf"([{_LETTERS[:-1]}])(\d*)", code):
            return _LETTERS.index(match[1]) + 0.5 * bool(match[2])
        return _LEVEL_OF_NAME.get(code, -0.5)

    levels = [level(fold(code)) for code in codes]
    if max(levels) < 0:
        return None
    return [_named([at], [taxon]) for at, taxon in zip(levels, taxa, strict=True)]


def short_name(lineage: Lineage) -> str:
    """Name the last clade; a bare epithet, as in "s__coli", gets its genus."""
    last = lineage[-1]
    prefix = _PREFIX.match(last.name)
    is_epithet = last.level == SPECIES and last.name[prefix.end() if prefix else 0 :].islower()
    if is_epithet and len(lineage) > 1 and lineage[-2].level == SPECIES - 1:
        return f"{lineage[-2].name} {last.name}"
    return last.name
