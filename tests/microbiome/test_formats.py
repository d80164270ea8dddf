"""Count tables as each tool lays them out. The numbers are made up, and small enough to add."""

import gzip
import io
import zipfile
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import netfield as nf
from netfield.microbiome import read_counts

SAMPLES = ["F1", "F2", "M1"]
SHEET = pd.DataFrame({"id": SAMPLES, "host": ["f", "f", "m"], "day": [0, 7, 0], "age": [3, 3, 5]})
COUNTS = np.array([[10, 0, 30], [1, 2, 3], [0, 5, 7], [4, 4, 9]])
UPPER = ["Bacteria", "Firmicutes", "Clostridia", "Clostridiales"]
PATHS = [
    [*UPPER, "Lachnospiraceae", "Blautia"],
    [*UPPER, "Lachnospiraceae", "Blautia"],
    [*UPPER, "Lachnospiraceae", ""],
    [*UPPER, "Ruminococcaceae", "Gemmiger"],
]
GENERA = [[11, 2, 33], [0, 5, 7], [4, 4, 9]]
OTUS = ["Otu1", "Otu2", "Otu3", "Otu4"]
SEQUENCES = ["ACGT" * 10 + letter for letter in "ACGT"]
PREFIXED = ["; ".join(map("{}__{}".format, "kpcofg", path)) for path in PATHS]
PREFIXED_GENERA = ["g__Blautia", "unclassified f__Lachnospiraceae", "g__Gemmiger"]
PLAIN_GENERA = ["Blautia", "unclassified Lachnospiraceae", "Gemmiger"]
RANK_COLUMNS = pd.DataFrame(PATHS, None, ["Kingdom", "Phylum", "Class", "Order", "Family", "Genus"])
RANK_COLUMNS = RANK_COLUMNS.replace("", None)


def lines(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def beside(*columns):
    """Rows made of a name, then the cells of each further column or block."""
    return [[cell for part in row for cell in np.ravel(part)] for row in zip(*columns, strict=True)]


def read(source, sheet=SHEET, **options):
    source = io.StringIO(source) if isinstance(source, str) else source
    if isinstance(options.get("taxonomy"), str):
        options["taxonomy"] = io.StringIO(options["taxonomy"])
    return read_counts(source, sheet, subject="host", time="day", **options)


def assert_holds(data, taxa, counts):
    assert list(data.variables) == list(taxa)
    np.testing.assert_array_equal(data.values.T, counts)


def frame(taxa=OTUS):
    return pd.DataFrame(COUNTS, taxa, SAMPLES)


def mothur_shared(label="0.03"):
    return beside([label] * 3, SAMPLES, [4] * 3, COUNTS.T)


PAIRS = [[f"{k + 1},{n}" for k, n in enumerate(row) if n] for row in COUNTS]
LAYOUTS = {
    "mothur shared": (lines(["label", "Group", "numOtus", *OTUS], *mothur_shared()), OTUS),
    "mothur count_table": (
        lines(["Representative_Sequence", "total", *SAMPLES], *beside(OTUS, COUNTS.sum(1), COUNTS)),
        OTUS,
    ),
    "mothur count_table, compressed": (
        "#Compressed Format: groupIndex,abundance.\n#1,F1\t2,F2\t3,M1\t\n"
        + lines(
            ["Representative_Sequence", "total", *SAMPLES], *beside(OTUS, COUNTS.sum(1), PAIRS)
        ),
        OTUS,
    ),
    "HUMAnN": (frame().add_suffix("_Abundance-RPKs").to_csv(sep="\t", index_label="# Gene"), OTUS),
    "HUMAnN, normalized": (frame().add_suffix("_kneaddata_Abundance-CPM").to_csv(), OTUS),
    "DADA2 write.csv": (frame(SEQUENCES).T.to_csv(quoting=2), SEQUENCES),
    "DADA2 write.table": (lines(SEQUENCES, *beside(SAMPLES, COUNTS.T)), SEQUENCES),
    "DADA2 named by files": (
        frame(SEQUENCES).add_suffix("_F_filt.fastq.gz").T.to_csv(),
        SEQUENCES,
    ),
    "R row numbers, then taxa": (
        frame().reset_index(names="OTU").set_axis(range(1, 5)).to_csv(),
        OTUS,
    ),
    "R row numbers, then samples": (
        frame().T.reset_index(names="run").set_axis(range(1, 4)).to_csv(),
        OTUS,
    ),
    "samples named last": (frame().T.assign(run=SAMPLES).to_csv(index=False), OTUS),
    "Bracken": (
        lines(
            ["name", "taxonomy_id", "taxonomy_lvl"]
            + [f"{sample}.bracken_{kind}" for sample in SAMPLES for kind in ("num", "frac")],
            *[
                [f"E. coli {k}", 562 + k, "S", *(cell for n in row for cell in (n, n / 100))]
                for k, row in enumerate(COUNTS)
            ],
        ),
        [f"E. coli {k}" for k in range(4)],
    ),
    "QIIME 2 bar plot": (
        frame(list("abcd"))
        .T.assign(host=list("ffm"), age=[3, 3, 5], note="x")
        .to_csv(index_label="index"),
        "abcd",
    ),
    "annotations on both sides": (
        frame()
        .assign(NCBI_tax_id=[1, 2, 3, 4], Confidence=0.9, sequence=SEQUENCES, empty=None)
        .iloc[:, [3, 0, 1, 2, 4, 5, 6]]
        .to_csv(),
        OTUS,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_counts_plain_and_gzipped(layout, tmp_path, monkeypatch):
    text, taxa = LAYOUTS[layout]
    assert_holds(read(text), taxa, COUNTS)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "counts.gz").write_bytes(gzip.compress(text.encode()))
    assert_holds(read_counts("~/counts.gz", SHEET, subject="host", time="day"), taxa, COUNTS)


@pytest.mark.parametrize("turned", [False, True])
def test_a_frame_may_number_its_taxa_and_its_samples(turned):
    counts = pd.DataFrame(COUNTS, [901, 902, 903, 904], [11, 12, 13])
    data = read(counts.T if turned else counts, SHEET.assign(id=[11, 12, 13]))
    assert_holds(data, [901, 902, 903, 904], COUNTS)


def test_row_numbers_are_not_taken_for_identifiers():
    text = frame().T.reset_index(names="run").set_axis(range(1, 4)).to_csv()
    with pytest.raises(nf.DataError, match="No sample of the sheet"):
        read(text, SHEET.assign(id=[1, 2, 3]))


def test_if_both_sides_are_named_like_samples_the_choice_is_stated():
    counts = pd.DataFrame(COUNTS, ["1", "2", "3", "4"], ["1", "2", "3"])
    with pytest.warns(nf.DataWarning, match="the columns are taken"):
        assert_holds(read(counts, SHEET.assign(id=[1, 2, 3])), "1234", COUNTS)


@pytest.mark.parametrize(
    ("taxa", "stray"), [(OTUS, "height"), ("abcd", "Total.Read.Counts"), ("abcd", "age")]
)
def test_a_stray_column_of_numbers_is_no_taxon(taxa, stray):
    with pytest.warns(nf.DataWarning, match=f"left out: '{stray}'"):
        assert_holds(read(frame(list(taxa)).T.assign(**{stray: [31, 33, 40]})), taxa, COUNTS)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (frame().astype(str).replace("30", "3O"), "'3O'"),
        (frame().astype(str).replace("30", "3O").T, "'3O'"),
        (frame().T.assign(Otu5=COUNTS.sum(0), Otu6=1e-3), "'Otu5'.*total"),
        (frame(["k__A", "k__A|g__B", "k__A|g__C", "Total"]), "'Total'.*total of the others"),
        (frame(list("aabc")), "repeat the taxon 'a'"),
        (frame().to_csv(index=False), "none names the taxa"),
        (
            lines(["label", "Group", "numOtus", *OTUS], *mothur_shared(), *mothur_shared("0.05")),
            "several distances: 0.03, 0.05",
        ),
        (
            lines(["label", "Group", "numOtus", *OTUS], *mothur_shared("unique"))
            + lines(["label", "Group", "numOtus", "Otu1"], ["0.03", "F1", 1, 15]),
            "distances: unique, 0.03. Keep the rows of one label",
        ),
        (frame().add_suffix("_Coverage").to_csv(), "coverages"),
        (frame(["a", "b", "c", "Total reads"]), "'Total reads'.*total of the others"),
        (frame().T.assign(Otu5=None).to_csv(), "'Otu5' is missing"),
        (frame().T.assign(Otu5="#REF!"), "'#REF!'"),
        (LAYOUTS["mothur count_table, compressed"][0].replace("3,30", "4,30"), "Line 4.*'4,30'"),
        ("#mpa\n#clade_name\tNCBI_tax_id\trelative_abundance\nk__A\t2\t100\n", "single sample"),
        ('{"id": null}', "no readable BIOM"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "frame",
)
def test_faults_are_named(source, message):
    with pytest.raises(nf.DataError, match=message):
        read(source)


def mothur_lineage(path):
    names = [f'"{name}"' if name == "Firmicutes" else name for name in path]
    return "".join(f"{name or 'unclassified'}(97);" for name in names)


def artifact(member, content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0a/metadata.yaml", "type: any\n")
        archive.writestr("0a/provenance/action/action.yaml", "action: any\n")
        archive.writestr(f"0a/data/{member}", content)
    return io.BytesIO(packed.getvalue())


QIIME_TAXONOMY = lines(
    ["Feature ID", "Taxon", "Confidence"], *beside(OTUS, PREFIXED, [0.9] * 4)[::-1]
)


@pytest.mark.parametrize(
    ("counts", "taxonomy", "genera"),
    [
        (frame().assign(taxonomy=PREFIXED), None, PREFIXED_GENERA),
        (frame(PREFIXED), None, PREFIXED_GENERA),
        (frame().join(RANK_COLUMNS.set_axis(OTUS)), None, PLAIN_GENERA),
        (RANK_COLUMNS.join(frame(range(4))).to_csv(index=False), None, PLAIN_GENERA),
        (frame(), QIIME_TAXONOMY, PREFIXED_GENERA),
        (frame(), artifact("taxonomy.tsv", QIIME_TAXONOMY), PREFIXED_GENERA),
        (frame(), pd.Series(PREFIXED, OTUS), PREFIXED_GENERA),
        (frame(), RANK_COLUMNS.assign(feature=OTUS), PLAIN_GENERA),
        (frame(SEQUENCES).T, RANK_COLUMNS.set_axis(SEQUENCES).to_csv(na_rep="NA"), PLAIN_GENERA),
        (
            LAYOUTS["mothur shared"][0],
            lines(["OTU", "Size", "Taxonomy"], *beside(OTUS, [9] * 4, map(mothur_lineage, PATHS))),
            PLAIN_GENERA,
        ),
        (frame(), lines(*beside(OTUS, map(mothur_lineage, PATHS))), PLAIN_GENERA),
        (frame(), lines(*beside(OTUS, PREFIXED, [0.9] * 4)), PREFIXED_GENERA),
        (
            frame(),
            lines(*beside(OTUS, ['"' + text.replace("; ", '";"') + '";' for text in PREFIXED])),
            PREFIXED_GENERA,
        ),
        (frame().assign(OTUConTaxonomy=[*map(mothur_lineage, PATHS)]), None, PLAIN_GENERA),
        (
            frame(),
            pd.Series([f"root;cellular organisms;{';'.join(p)}" for p in PATHS], OTUS),
            PLAIN_GENERA,
        ),
        (frame(), RANK_COLUMNS.set_axis(OTUS).ffill(axis=1), PLAIN_GENERA),
        (frame(), RANK_COLUMNS.set_axis(OTUS).ffill(axis=1).agg(";".join, axis=1), PLAIN_GENERA),
        (
            frame([";".join(map("D_{}__{}".format, range(6), path)) for path in PATHS]),
            None,
            ["D_5__Blautia", "unclassified D_4__Lachnospiraceae", "D_5__Gemmiger"],
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_features_are_summed_to_a_rank(counts, taxonomy, genera):
    assert_holds(read(counts, rank="genus", taxonomy=taxonomy), genera, GENERA)


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lambda b: artifact("feature-table.biom", b)]
)
@pytest.mark.parametrize("kind", ["json", "hdf5"])
def test_biom_in_each_container_brings_its_taxonomy(kind, pack):
    described = [{"taxonomy": text.split("; ")} for text in PREFIXED]
    table = pytest.importorskip("biom").Table(COUNTS, OTUS, SAMPLES, described, type="OTU table")
    content = io.BytesIO()
    if kind == "json":
        content.write(f"\ufeff\n {table.to_json('test')}".encode())
    else:
        with pytest.importorskip("h5py").File(content, "w") as file:
            table.to_hdf5(file, "test")
    packed = pack(content.getvalue())
    source = io.BytesIO(packed) if isinstance(packed, bytes) else packed
    assert_holds(read(source, rank="genus"), PREFIXED_GENERA, GENERA)
    assert_holds(read(table.transpose()), OTUS, COUNTS)


def test_a_shared_name_keeps_its_lineage_and_an_epithet_its_genus():
    taxa = [
        "f__A;g__uncultured;s__",
        "f__B;g__uncultured;s__",
        "f__B;g__C;s__coli",
        "Unassigned;__;__",
    ]
    genera = ["f__A;g__uncultured", "f__B;g__uncultured", "g__C", "unclassified"]
    assert_holds(read(frame(taxa), rank="Genus"), genera, COUNTS)
    assert read(frame(taxa), rank="species").variables[2] == "g__C s__coli"


def test_features_that_the_taxonomy_lacks_are_kept():
    with pytest.warns(nf.DataWarning, match="not in the taxonomy.*Otu4"):
        data = read(frame(), rank="order", taxonomy=pd.Series(PREFIXED, OTUS)[:3])
    assert_holds(data, ["o__Clostridiales", "unclassified"], [[11, 7, 40], [4, 4, 9]])


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (frame(), {"rank": "genus"}, "Pass taxonomy="),
        (frame(["Firmicutes;A", "Firmicutes;B", "X;C", "X;D"]), {"rank": "phylum"}, "are known"),
        (frame(PREFIXED), {"rank": "species"}, "no species.*'family', 'genus'"),
        (LAYOUTS["Bracken"][0], {"rank": "genus"}, "no genus.*'species'"),
        (
            frame(["g__D", "g__B", "g__C", "f__A"]),
            {"rank": "family"},
            "family of 'g__D'",
        ),
        (frame(), {"rank": "genus", "taxonomy": pd.Series(PREFIXED, list("abcd"))}, "Name them"),
        (frame(), {"rank": "genus", "taxonomy": frame()}, "column for each rank"),
        (frame(), {"rank": "tribe"}, "rank must be one of"),
        (frame(), {"taxonomy": QIIME_TAXONOMY}, "give one"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_rank_that_cannot_be_had_is_refused(counts, options, message):
    with pytest.raises(ValueError, match=message):
        read(counts, **options)


# Shares to five decimals, whose rounding leaves the clades a little off the sums of their members.
METAPHLAN = {
    "UNCLASSIFIED": [10, 0, 25],
    "k__Bacteria": [90, 100, 75],
    "k__Bacteria|g__A": [56.66667, 66.66667, 50],
    "k__Bacteria|g__B": [33.33333, 33.33333, 25],
    "k__Bacteria|g__A|s__A_x": [23.33333, 33.33333, 0],
    "k__Bacteria|g__A|s__A_y": [33.33333, 33.33333, 50],
    "k__Bacteria|g__B|s__B_z": [33.33333, 33.33333, 25],
}
SHARES = np.array(list(METAPHLAN.values()))
MERGED = {
    "2": lines(
        ["ID", *SAMPLES], ["#SampleID", *["Metaphlan2_Analysis"] * 3], *beside(METAPHLAN, SHARES)
    ),
    "3": "#mpa_v30_CHOCOPhlAn_201901\n"
    + lines(
        ["clade_name", "NCBI_tax_id", *SAMPLES],
        *beside(METAPHLAN, ["-1", "2", *["2|9"] * 5], SHARES),
    ),
    "4": "#mpa_vJan21_CHOCOPhlAnSGB_202103\n"
    + lines(["clade_name", *(f"{s}_profile" for s in SAMPLES)], *beside(METAPHLAN, SHARES)),
    "turned": pd.DataFrame(METAPHLAN, SAMPLES).to_csv(),
}


@pytest.mark.parametrize("version", MERGED)
def test_metaphlan_gives_one_rank(version):
    genera = read(MERGED[version], rank="genus")
    assert_holds(genera, ["unclassified", "g__A", "g__B"], SHARES[[0, 2, 3]])
    with pytest.warns(nf.DataWarning, match="nest ranks.*rank="):
        finest = read(MERGED[version])
    assert_holds(finest, np.array(list(METAPHLAN))[[0, 4, 5, 6]], SHARES[[0, 4, 5, 6]])


@pytest.mark.parametrize("mark", ["|", ";", "."])
def test_reads_that_stop_above_a_rank_are_counted_once(mark):
    # As from Kraken: the family holds 5 reads of its own, and one species has no genus.
    rows = {"f__F": 20, "f__F|g__G": 12, "f__F|g__G|s__S": 8, "f__F|g__G|s__T": 4, "f__F|s__U": 3}
    names = [name.replace("|", mark) for name in rows]
    counts = pd.DataFrame(np.outer(list(rows.values()), [1, 2, 3]), names, SAMPLES)
    for rank, taxa, first in (
        ("family", ["f__F"], [20]),
        ("genus", ["unclassified f__F", "g__G"], [8, 12]),
        ("species", ["unclassified f__F", "s__S", "s__T", "s__U"], [5, 8, 4, 3]),
    ):
        assert_holds(read(counts, rank=rank), taxa, np.outer(first, [1, 2, 3]))


def test_mothur_s_summary_nests_by_its_rank_ids():
    clades = [
        [0, "0", "Root", 1, 9, 6, 9, 12],
        [1, "0.1", "Bacteria", 2, 9, 6, 9, 12],
        [2, "0.1.1", '"Bacteroidetes"_unclassified', 0, 9, 1, 2, 3],
        [2, "0.1.10", "Firmicutes", 0, 9, 5, 7, 9],
    ]
    text = lines(["taxlevel", "rankID", "taxon", "daughterlevels", "total", *SAMPLES], *clades)
    phyla = ["Bacteroidetes_unclassified", "Firmicutes"]
    assert_holds(read(text, rank="phylum"), phyla, [[1, 2, 3], [5, 7, 9]])


@pytest.mark.parametrize(
    "counts",
    [
        pd.DataFrame([[5, 7, 9], [1, 2, 3], [4, 5, 6]], ["g__A", "s__x", "s__y"], SAMPLES),
        pd.DataFrame([[5, 7, 9], [1, 2, 3], [4, 5, 6]], list("Axy"), SAMPLES).assign(
            taxonomy_lvl=list("GSS")
        ),
    ],
)
def test_ranks_without_lineages_are_not_mixed(counts):
    assert_holds(read(counts, rank="genus"), counts.index[:1], [[5, 7, 9]])
    with pytest.warns(nf.DataWarning, match="only the species rank"):
        assert_holds(read(counts), counts.index[1:], [[1, 2, 3], [4, 5, 6]])


def test_lineages_in_a_column_may_nest_too():
    counts = (
        pd.DataFrame(SHARES, None, SAMPLES)
        .assign(taxonomy=list(METAPHLAN))
        .rename(index="t{}".format)
    )
    assert_holds(read(counts, rank="genus"), ["unclassified", "g__A", "g__B"], SHARES[[0, 2, 3]])


def test_a_short_lineage_that_is_no_sum_stays_a_taxon():
    taxa = ["k__B;p__F;c__C", "k__B;p__F", "k__B;p__G", "k__B;p__H"]
    with pytest.warns(nf.DataWarning, match="part of that clade with no finer name"):
        assert_holds(read(frame(taxa)), taxa, COUNTS)
    # QIIME 2 pads such a lineage, and a column of lineages describes separate features.
    assert read(frame([taxa[0], "k__B;p__F;__", *taxa[2:]])).values.sum() == COUNTS.sum()
    phyla = read(frame().assign(taxonomy=taxa), rank="phylum")
    assert_holds(phyla, ["p__F", "p__G", "p__H"], GENERA)


def test_ecam_sums_to_the_families_that_pandas_finds(data_dir):
    path = data_dir / "ecam_counts.csv"
    table = pd.read_csv(path)
    data = read_counts(
        path, table.iloc[:, :6], subject="studyid", time="day_of_life", rank="family"
    )
    expected = (
        table.set_index("SampleID")
        .iloc[:, 5:]
        .T.groupby(lambda name: name.split(";")[4].lstrip("f_"), sort=False)
        .sum()
    )
    np.testing.assert_array_equal(
        data.values.T, expected[data.to_frame()["SampleID"].astype(expected.columns.dtype)]
    )


@given(
    st.dictionaries(
        st.lists(st.sampled_from("ab"), min_size=1, max_size=4).map(tuple),
        st.integers(1, 99),
        min_size=1,
    ),
    st.sampled_from(["phylum", "class", "order"]),
)
def test_a_nested_table_gives_what_its_reads_give(reads, rank):
    """Each read stops at some clade. Listing it there, or also under each ancestor, is the same."""
    reads |= {tuple("aaaa"): 1}
    own, nested = Counter(), Counter()
    for path, n in reads.items():
        parts = [f"{'kpco'[k]}__{''.join(path[: k + 1])}" for k in range(len(path))]
        own[";".join([*parts, "__"])] += n
        nested.update({"|".join(parts[: k + 1]): n for k in range(len(parts))})
    tables = [pd.DataFrame(dict.fromkeys(SAMPLES, pd.Series(rows))) for rows in (own, nested)]
    # A taxon that happens to equal all the others is refused as their total.
    assume(all(2 * n != own.total() for n in [*own.values(), *nested.values()]))
    first, second = (read(table, rank=rank).to_frame().sort_index(axis=1) for table in tables)
    pd.testing.assert_frame_equal(first, second)


def test_a_slip_of_case_in_a_lineage_does_not_split_its_genus():
    taxonomy = RANK_COLUMNS.set_axis(OTUS).copy()
    taxonomy.loc["Otu1", "Kingdom"] = "BACTERIA"
    with pytest.warns(nf.DataWarning, match="'BACTERIA' as 'Bacteria'"):
        data = read(frame(OTUS), rank="genus", taxonomy=taxonomy)
    assert_holds(data, PLAIN_GENERA, GENERA)


COMPRESSED = "#Compressed Format\nname\ttotal\tF1\tF2\tM1\na\t17\t1,12\t2,5\nb\t9\t2,2\t3,7\n"


def test_spaces_in_mothur_s_names_shift_no_sample():
    text = COMPRESSED.replace("name", "the sequence").replace("\nb\t9", "\nb 2\t9.0")
    assert_holds(read(text), ["a", "b 2"], [[12, 5, 0], [0, 2, 7]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COMPRESSED.removesuffix("\t3,7\n"), "Line 4 .* has 2 reads, which is not the total"),
        (COMPRESSED.replace("\t", ";"), "Line 2 .* not the header"),
    ],
    ids=["cut short", "semicolons"],
)
def test_a_damaged_count_table_is_refused(text, message):
    with pytest.raises(nf.DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    "lineage",
    [
        "cellular organisms;Bacteria;Terrabacteria group;Firmicutes;Clostridia",
        "Bacteria;Bacillati;Bacillota;Clostridia;Lachnospirales;Lachnospiraceae;Blautia",
        "Bacteria;Firmicutes;Clostridiales;Lachnospiraceae;Blautia",
        "Bacteria;Firmicutes;Clostridia;Blautia;Blautia obeum",
        "Bacteria;Actinobacteria;Actinobacteria;Actinobacteridae;Actinomycetales;Micrococcineae",
        "Firmicutes;Clostridia;Clostridiales;Lachnospiraceae;Blautia;obeum;A2",
        "Eukaryota;Fungi;Ascomycota",
        "D_0__Eukaryota;D_1__Opisthokonta;D_2__Nucletmycea;D_3__Fungi;D_4__Dikarya;D_5__Ascomycota",
    ],
)
def test_no_rank_is_taken_from_a_position_that_the_lineage_contradicts(lineage):
    taxa = [lineage, *(f"{';'.join(PATHS[0][:5])};{genus}" for genus in "ABC")]
    assert_holds(read(frame(taxa)), taxa, COUNTS)
    for counts, taxonomy in ((frame(taxa), None), (frame(), pd.Series(taxa, OTUS))):
        with pytest.raises(nf.DataError, match="do not fit the ranks of their positions"):
            read(counts, rank="family", taxonomy=taxonomy)


def test_unusual_names_in_their_own_places_are_no_contradiction():
    taxa = [
        "Bacteria;Chloroflexi;Anaerolineae;Anaerolineales;Anaerolineaceae;Longilinea",
        "Bacteria;Nitrospinae;Nitrospinia;Nitrospinales;uncultured;uncultured bacterium",
        "Bacteria;Firmicutes;Clostridia;Clostridiales;Family XI;Clostridium sensu stricto 1",
        "Bacteria;Actinobacteria;Actinobacteria;Frankiales;Sporichthyaceae;hgcI clade",
    ]
    assert_holds(read(frame(taxa), rank="genus"), [one.split(";")[5] for one in taxa], COUNTS)


def test_columns_of_ranks_that_are_shifted_are_refused():
    shifted = RANK_COLUMNS.shift(axis=1).assign(Kingdom="cellular organisms").set_axis(OTUS)
    with pytest.raises(nf.DataError, match="do not fit the ranks"):
        read(frame(), rank="phylum", taxonomy=shifted)


@pytest.mark.parametrize(
    "stratum", ["g__Dorea.s__Dorea_longicatena", "s__Dorea_longicatena.t__SGB1", "g__Dorea"]
)
def test_humann_gives_its_functions_or_their_strata_but_never_both(stratum):
    first, second = "PWY-1: &beta;-oxidation (I, II)", "PWY-2: two"
    rows = {"UNMAPPED": 50, first: 9, f"{first}|{stratum}": 5, f"{first}|unclassified": 1}
    rows |= {second: 4, f"{second}|{stratum}": 3}
    counts = pd.DataFrame(np.outer(list(rows.values()), [1, 2, 3]), list(rows), SAMPLES)
    text = counts.add_suffix("_Abundance").to_csv(sep="\t", index_label="# Pathway")
    for source in (text, counts.T):
        with pytest.warns(nf.DataWarning, match="Only the whole functions"):
            assert_holds(read(source), ["UNMAPPED", first, second], counts.iloc[[0, 1, 4]])
    strata = counts.iloc[[2, 3, 5]]
    assert_holds(read(strata), strata.index, strata)
    for source in (text, strata):
        with pytest.raises(nf.DataError, match="several functions"):
            read(source, rank="genus")


def test_a_bar_between_a_feature_and_its_taxon_is_no_stratum():
    counts = frame(["Otu1|g__A", "Otu2|g__B", "Otu3|g__C", "Otu4|unclassified"])
    assert read(counts, rank="genus").variables[:3].tolist() == ["g__A", "g__B", "g__C"]


def test_the_root_of_mothur_s_simple_summary_is_no_taxon():
    names = ["Root", *(mothur_lineage(path).replace("(97)", "") for path in PATHS[1:])]
    counts = np.array([COUNTS.sum(0), *GENERA])
    text = lines(["taxonomy", "total", *SAMPLES], *beside(names, counts.sum(1), counts))
    assert_holds(read(text, rank="genus"), PLAIN_GENERA, GENERA)


def test_a_subspecies_is_not_counted_beside_its_species():
    counts = frame(["E. coli", "E. coli K-12", "B. ovatus", "D. longicatena"])
    with pytest.warns(nf.DataWarning, match="only the species rank"):
        data = read(counts.assign(taxonomy_lvl=["S", "S1", "S", "S"]))
    assert_holds(data, counts.index[[0, 2, 3]], COUNTS[[0, 2, 3]])


@pytest.mark.parametrize("dtype", ["str", "string", "category", pd.ArrowDtype(pa.string())])
def test_an_index_of_text_holds_the_identifiers_whatever_backs_it(dtype):
    sheet, taxonomy = SHEET.set_index("id").rename_axis(None), RANK_COLUMNS.set_axis(OTUS)
    sheet, taxonomy, counts = (
        each.set_axis(each.index.astype(dtype)) for each in (sheet, taxonomy, frame().T)
    )
    assert_holds(read(counts, sheet, rank="genus", taxonomy=taxonomy), PLAIN_GENERA, GENERA)


def test_biom_s_json_is_decoded_like_any_text():
    table = pytest.importorskip("biom").Table(COUNTS, OTUS, SAMPLES, type="OTU table")
    text = table.to_json("test")
    assert_holds(read(io.BytesIO(text.encode("utf-16"))), OTUS, COUNTS)
    with pytest.raises(nf.DataError, match=r"Save it as UTF-8\.$"):
        read(io.BytesIO(text.replace("Otu1", "\u041c\u0438\u043d\u043e").encode("cp1251")))
