"""From exported counts to log-ratios."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import netfield as nf
from netfield.microbiome import log_ratio, read_counts

TAXA, SAMPLES = ["g__A;[x]", "g__B", "007"], ["1.1", "1.10", "2.5", "03"]
COUNTS = np.array([[10.0, 0, 30, 5], [1, 2, 3, 4], [0, 0, 7, 9]])
SHEET = (
    "sample-id\thost\tday\tdiet\n#q2:types\tcategorical\tnumeric\tcategorical\n"
    "03\t07\t9\tmilk\n1.10\t7\t4\tsoy\n1.1\t7\t0\tsoy\n2.5\t07\t2\tmilk\n"
)


def export(kind, folder):
    frame, path = pd.DataFrame(COUNTS, TAXA, SAMPLES), folder / f"table.{kind}"
    if kind == "frame":
        return frame
    if kind == "tsv":
        body = frame.assign(taxonomy="k__Bacteria; p__x").to_csv(sep="\t", index_label="#OTU ID")
        path.write_text("# Constructed from biom file\n" + body)
        return path
    table = pytest.importorskip("biom").Table(COUNTS, TAXA, SAMPLES, type="OTU table")
    if kind == "json":
        path.write_text(table.to_json("test"))
        return path
    with pytest.importorskip("h5py").File(folder / "table.biom", "w") as file:
        table.to_hdf5(file, "test")
    if kind == "qza":
        with zipfile.ZipFile(path, "w") as artifact:
            artifact.write(folder / "table.biom", "1234/data/feature-table.biom")
    return path


@pytest.mark.parametrize("kind", ["frame", "tsv", "json", "biom", "qza"])
def test_each_export_joins_the_sheet_by_identifier(tmp_path, kind):
    (tmp_path / "sheet.tsv").write_text(SHEET)
    data = read_counts(export(kind, tmp_path), tmp_path / "sheet.tsv", subject="host", time="day")
    frame = data.to_frame().set_index("sample-id").loc[SAMPLES]
    assert np.array_equal(frame[TAXA], COUNTS.T)
    assert list(frame["host"]) == ["7", "7", "07", "07"] and list(frame["day"]) == [0, 4, 2, 9]
    assert list(frame["diet"]) == ["soy", "soy", "milk", "milk"]


def test_samples_on_one_side_only_are_named(tmp_path):
    sheet, counts = tmp_path / "sheet.tsv", export("frame", tmp_path)
    sheet.write_text(SHEET.replace("2.5\t07\t2\tmilk", "blank\t\t\t"))
    with pytest.warns(nf.DataWarning) as caught:
        assert len(read_counts(counts, sheet, subject="host", time="day").time) == 3
    assert ["blank" in str(caught[0].message), "2.5" in str(caught[1].message)] == [True, True]
    with pytest.raises(nf.DataError, match=r"No sample of the sheet.*sample="):
        read_counts(counts.add_prefix("run "), sheet, subject="host", time="day")


def test_a_row_of_totals_is_no_taxon(tmp_path):
    counts = export("frame", tmp_path)
    counts.loc["Total"] = counts.sum()
    with pytest.raises(nf.DataError, match=r"'Total'.*total of the others"):
        read_counts(counts, {"id": SAMPLES, "day": range(4)}, subject="id", time="day")


TAXA_BY_SAMPLE = pd.DataFrame(np.random.default_rng(0).poisson(30, (40, 6)), columns=list("ABCDEF"))


@pytest.mark.parametrize(
    ("place", "name", "terms"),
    [(6, "N", "ABCDEF"), (3, "N", "ABCDEF"), (2, "Firmicutes", "CDE"), (2, "Bacilli", "AB")],
)
@pytest.mark.parametrize("unit", [1, 1 / 7])
def test_a_column_that_sums_others_is_no_taxon(place, name, terms, unit):
    counts = TAXA_BY_SAMPLE * unit
    counts.insert(place, name, counts[list(terms)].sum(axis=1))
    counts, keys = counts.round(4), {"id": np.arange(40) // 4, "day": np.arange(40) % 4}
    with pytest.warns(nf.DataWarning, match=f"'{name}' looks like a total"):
        nf.Longitudinal.from_wide(counts.assign(**keys), subject="id", time="day")
    with pytest.warns(nf.DataWarning, match=f"'{name}' looks like a total"):
        nf.Longitudinal(counts, *keys.values())
    counts = counts.rename(index="s{}".format)
    with pytest.raises(nf.DataError, match=f"'{name}'.* total of"):
        read_counts(counts, {"sample": counts.index, **keys}, subject="id", time="day")


def test_a_total_that_includes_dropped_taxa_is_known_by_its_name():
    counts, keys = TAXA_BY_SAMPLE.assign(total_reads=1000), np.divmod(np.arange(40), 4)
    with pytest.warns(nf.DataWarning, match="'total_reads' looks like a total"):
        nf.Longitudinal(counts, *keys)
    nf.Longitudinal(counts.rename(columns={"total_reads": "total cholesterol"}), *keys)


def test_sparse_counts_are_no_totals():
    counts = np.random.default_rng(0).poisson(np.geomspace(0.01, 2, 3000), (12, 3000))
    assert nf.Longitudinal(counts, *np.divmod(np.arange(12), 4)).values.shape == counts.shape


def abundances(**columns):
    return nf.Longitudinal(pd.DataFrame(columns), [0, 0, 1, 1], [0, 1, 0, 1])


def test_the_papers_recipe_pools_replaces_zeros_and_divides():
    data = abundances(a=[10, 0, 30, 5], b=[1, 2, 3, 4], c=[0, 0, 7, 0], d=[2, 0, 0, 0], e=[0] * 4)
    parts = np.array([[10, 0.5, 30, 5], [1, 2, 3, 4], [2, 0.2, 7, 0.2]]).T
    ratios = log_ratio(data, min_prevalence=0.5)
    assert list(ratios.variables) == ["a", "b"] and ratios.reference == "rare taxa"
    np.testing.assert_allclose(ratios.values, np.log(parts[:, :2] / parts[:, [2]]))
    chosen = log_ratio(data, 0.5, reference="a")
    np.testing.assert_allclose(chosen.values, np.log(parts[:, 1:] / parts[:, [0]]))
    centered = log_ratio(data, 0.5, kind="clr")
    np.testing.assert_allclose(centered.values, np.log(parts / parts.prod(1)[:, None] ** (1 / 3)))


def test_without_rare_taxa_the_reference_is_prevalent_and_steady():
    data = abundances(
        wild=[1, 50, 2, 90], steady=[10, 12, 11, 13], absent=[0, 99, 99, 99], x=[99, 1, 1, 1]
    )
    assert log_ratio(data).reference == "steady"


def test_faulty_abundances_are_named():
    with pytest.raises(nf.DataError, match="zero in subject 1 at time 0"):
        log_ratio(abundances(a=[1, 2, 0, 4], b=[1, 2, 0, 4]))
    with pytest.raises(nf.DataError, match="'b' is -2 in subject 0 at time 1"):
        log_ratio(abundances(a=[1, 2, 3, 4], b=[1, -2, 3, 4]))
    with pytest.raises(nf.DataError, match="'z'"):
        log_ratio(abundances(a=[1, 2, 3, 4], b=[1, 2, 3, 4]), reference="z")


@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_ecam_goes_from_counts_to_a_network(data_dir):
    table = nf.read_table(data_dir / "ecam_counts.csv")
    keys = {"subject": "studyid", "time": "day_of_life", "variables": table.names[6:]}
    data = log_ratio(nf.Longitudinal.from_wide(table, **keys))
    with pytest.raises(nf.DataError, match="150 samples repeat"):
        nf.LongitudinalGlasso().fit(data)
    noisy = nf.LongitudinalGlasso(nugget=True).fit(data)
    averaged = log_ratio(nf.Longitudinal.from_wide(table, **keys, duplicates="mean"))
    plain = nf.LongitudinalGlasso().fit(averaged)
    assert averaged.values.shape == (873 - 150, 36) and noisy.converged and plain.converged
    assert noisy.conf_int().loc["nugget", "lower"] > 0.1
    assert noisy.tau < plain.tau  # noise that is not modelled looks like fast decay
    pairs = [fit.partial_correlations.to_numpy()[np.triu_indices(36, 1)] for fit in (noisy, plain)]
    assert np.corrcoef(*pairs)[0, 1] > 0.8
