"""Cells that a file or a frame stores with a type keep it, and compressed files stay in bounds."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import lzma
import re
import struct
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from numpy.testing import assert_array_equal

import netfield as nf
from netfield.formulas.design import build_design
from netfield.tables.files import unpacking
from netfield.tables.table import without_header

nan = np.nan
CSV = b"id,x\na,1.5\nb,2\n"


def read(content, **options):
    return nf.read_table(io.BytesIO(content), **options)


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in members.items():
            archive.writestr(path, content)
    return file.getvalue()


def is_error(cell):
    return isinstance(cell, str) and cell.startswith("#")


def xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if is_error(cell):
                sheet.row(i).set_cell_error(j, {"#REF!": 23, "#N/A": 42}[cell])
            else:
                sheet.write(i, j, cell)
    book.save(file := io.BytesIO())
    return file.getvalue()


def ods(rows):
    """Write cells as LibreOffice does."""

    def cell(value):
        kind = 'office:value-type="string"'
        if str(value).startswith("="):
            return f'<table:table-cell table:formula="of:{value}"/>'
        if is_error(value):
            kind += ' office:string-value="" calcext:value-type="error"'
        elif not isinstance(value, str):
            kind = f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest></manifest:manifest>",
            "content.xml": f'<table:table table:name="data">{body}</table:table>',
        }
    )


def xlsb(rows):
    """Write the few records of Microsoft's [MS-XLSB] that a sheet needs."""

    def record(kind, data=b""):
        return (
            bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
            + bytes([len(data)])
            + data
        )

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(j, value):
        place = struct.pack("<II", j, 0)
        if is_error(value):
            return record(3, place + bytes([{"#REF!": 23, "#N/A": 42}[value]]))
        if isinstance(value, str):
            return record(6, place + text(value))
        return record(5, place + struct.pack("<d", value))

    sheet = record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)) + record(145)
    for i, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", i) + bytes(13))
        sheet += b"".join(cell(j, value) for j, value in enumerate(row))
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    listed = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("data"))
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": link.format("rId1", kinds + "officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": listed + record(144) + record(132),
            "xl/_rels/workbook.bin.rels": link.format(
                "rId1", kinds + "worksheet", "worksheets/sheet1.bin"
            ),
            "xl/worksheets/sheet1.bin": sheet + record(146),
        }
    )


def text_file(rows):
    csv.writer(file := io.StringIO()).writerows(rows)
    return file.getvalue().encode()


each_workbook = pytest.mark.parametrize("write", [xlsx, xls, ods, xlsb])


@pytest.mark.parametrize("write", [xlsx, xls, ods, xlsb, text_file])
def test_a_failed_formula_is_neither_missing_nor_a_name(write):
    rows = [["id", "x", "y"], ["a", 1, 0], ["#REF!", "#REF!", "#N/A"], ["c", 1, 1]]
    table = read(write(rows))
    assert_array_equal(table.numbers("y", missing=True), [0, nan, 1])
    for use in (
        lambda: table.numbers("x", missing=True),
        lambda: table.states(["x"]),
        lambda: table.times("x", missing=True),
        lambda: table.labels("id"),
        lambda: build_design("id", table.covariates()),
    ):
        with pytest.raises(nf.DataError, match=r"'#REF!' in (row|line) [13].*spreadsheet"):
            use()


def with_formulas(cells, settings):
    """Return a workbook whose column y holds these two cells, with this <calcPr>."""
    with zipfile.ZipFile(io.BytesIO(xlsx([["x", "y"], [1, 77], [2, 88]]))) as archive:
        parts = {path: archive.read(path).decode() for path in archive.namelist()}
    sheet, book = "xl/worksheets/sheet1.xml", "xl/workbook.xml"
    for row, cell in enumerate(cells, 2):
        parts[sheet] = re.sub(rf'<c r="B{row}".*?</c>', f'<c r="B{row}"{cell}</c>', parts[sheet])
    parts[book] = re.sub("<calcPr[^>]*>", f"<calcPr {settings}/>", parts[book])
    return zipped(parts)


ZERO, PENDING = "><f>A2*0</f><v>0</v>", 'fullCalcOnLoad="1"'


@pytest.mark.parametrize(
    ("cell", "settings"),
    [
        (ZERO, PENDING),
        (ZERO, 'calcMode="manual" calcOnSave="0"'),
        (' s="0" t="b"><f>A2&gt;1</f><v>0</v>', PENDING),
        (' t="str"><f>A2</f><v></v>', PENDING),
        ('><f t="array" ref="B3">A2</f><v>0</v>', PENDING),
        ("><f>A2</f><v/>", ""),
        ('><f t="shared" si="0"/>', ""),
        (' t="str"><f>A2</f>', ""),
    ],
)
def test_a_formula_that_was_never_computed_is_refused(cell, settings):
    table = read(with_formulas(["><v>5</v>", cell], settings))
    assert table.numbers("x").tolist() == [1, 2]
    with pytest.raises(nf.DataError, match=r"row 3.*never computed"):
        table.numbers("y", missing=True)


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        ([ZERO, ZERO], "", [0, 0]),
        ([ZERO, ' t="str"><f>""</f><v></v>'], "", [0, nan]),
        ([ZERO, "><f>A3</f><v>2</v>"], PENDING, [0, 2]),
    ],
)
def test_a_computed_zero_is_zero(cells, settings, expected):
    assert_array_equal(read(with_formulas(cells, settings)).numbers("y", missing=True), expected)


def test_formulas_are_uncomputed_in_other_workbooks_too():
    rows = [["x", "y"], [1, 2], [2, "=A3*2"]]
    for content in (xlsx(rows), ods(rows), xls([*rows[:2], [2, xlwt.Formula("A3*2")]])):
        with pytest.raises(nf.DataError, match=r"row 3.*never computed"):
            read(content).numbers("y", missing=True)


@each_workbook
@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_stored_number_has_no_thousands_mark(write, options):
    table = read(write([["id", "kg"], ["a", 3.215], ["b", "3,5"], ["c", 4]]), **options)
    assert table.numbers("kg").tolist() == table.to_pandas()["kg"].tolist() == [3.215, 3.5, 4]


def test_stored_numbers_and_text_do_not_decide_for_each_other():
    with pytest.raises(nf.DataError, match=r"'1,234'.*decimal="):
        nf.read_table({"x": [3.5, "1,234"]}).numbers("x")
    assert nf.read_table({"x": [3.215, "1,234"]}, decimal=".").numbers("x").tolist() == [
        3.215,
        1234,
    ]
    kept = nf.read_table({"x": [3.215, "3,5", 1.125, "lost"]}).covariates()[:3]
    assert build_design("x", kept).matrix[:, 1].tolist() == [3.215, 3.5, 1.125]


def test_a_stray_cell_at_the_far_corner_is_refused_before_it_fills_memory():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "id", 1
    book.save(file := io.BytesIO())
    with pytest.raises(nf.SizeLimitError, match="row 1,048,576 and column 16,384"):
        read(file.getvalue())


@each_workbook
def test_a_damaged_workbook_is_refused(write):
    content = write([["id", "x"], ["a", 1]])
    with pytest.raises(nf.DataError, match=r"damaged|not a readable"):
        read(content[: len(content) // 3])


VISITS = pd.DataFrame(
    {
        "id": ["007", "7", "1.10"],
        "x": [0.0, 1.5, nan],
        "day": [datetime.date(1970, 1, day) for day in (1, 2, 4)],
    }
)
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path, **options: pyreadstat.write_sav(
        frame, path, compress=True, **options
    ),
    "dta": pyreadstat.write_dta,
    "old dta": lambda frame, path: pyreadstat.write_dta(frame, path, version=10),
    "por": pyreadstat.write_por,
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files_of_other_programs_are_known_by_their_content(kind, tmp_path):
    WRITERS[kind](VISITS, str(path := tmp_path / "visits"))
    content = path.read_bytes()
    for table in (nf.read_table(path), read(gzip.compress(content)), read(zipped({"v": content}))):
        codes, labels = table.labels("id")
        assert labels[codes].tolist() == ["007", "7", "1.10"]
        assert_array_equal(table.numbers("x", missing=True), [0, 1.5, nan])
        assert table.times("day").values.tolist() == [0, 1, 3]
    with pytest.raises(nf.DataError, match="missing in row 3 of visits"):
        nf.read_table(path).numbers("x")
    with pytest.raises(nf.DataError, match=r"not a readable|not a CSV"):
        read(content[:100] + bytes(8) + b"\xff" * 8)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_refused(kind, tmp_path):
    frame = pd.DataFrame({"id": np.arange(30.0), "x": 0.5, "note": "abc"})
    WRITERS[kind](frame, str(path := tmp_path / "visits"))
    content = path.read_bytes()
    assert len(read(content)) == 30
    for lost in (3, 19, 38, 80, 81, 160, 400)[3 * (kind == "por") :]:  # which ends in padding
        with pytest.raises(nf.DataError, match="not a readable"):
            read(content[:-lost])


@pytest.mark.parametrize("version", [114, 118])
def test_a_stata_file_that_is_cut_in_its_value_labels_is_refused(version):
    frame = pd.DataFrame({"x": pd.Categorical(["no", "yes"]), "y": 0.5, "note": "abc"})
    frame.to_stata(file := io.BytesIO(), version=version)
    assert read(file.getvalue()).states(["x"])[:, 0].tolist() == [0, 1]
    with pytest.raises(nf.DataError, match="not a readable Stata"):
        read(file.getvalue()[:-30])


def test_version_8_of_transport_files_counts_its_rows(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": np.arange(30.0)}), path := str(tmp_path / "v"))
    with open(path, "rb") as file, pytest.raises(nf.DataError, match="cut short"):
        read(file.read()[:-80])


def test_a_download_that_stopped_in_a_line_is_refused():
    with pytest.raises(nf.DataError, match="cut short"):
        read(b"id,x\na,15\nb,2" + bytes(500))


DAYS = np.array([0, 91, 182.0])  # after 1 January 2020
STATA, SPSS = (
    21915 + DAYS,
    ((datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).days + DAYS) * 86400,
)


@pytest.mark.parametrize(
    ("kind", "stored", "forms"),
    [
        ("dta", STATA, "%td %-td %d %tdMon_CCYY %-tdDD/NN/YY"),
        ("dta", STATA * 864e5, "%tc %tC %-tc %tcHH:MM %tcCCYY-NN-DD_HH:MM:SS"),
        ("sav", SPSS, "DATE11 EDATE10 JDATE7 MOYR8 QYR8 WKYR10 YMDHMS20 DATETIME23.2"),
        ("xpt 8", STATA, "DATE9. MONYY7. YYQ6. YYMMDDN8. WORDDATE18. E8601DA10. YEAR4."),
        ("xpt 8", STATA * 86400, "DATETIME20. DTDATE9. E8601DN10. DATEAMPM22. NLDATM30."),
    ],
)
def test_dates_are_dates_under_every_display_format(kind, stored, forms, tmp_path):
    formats = {f"t{j}": form for j, form in enumerate(forms.split())}
    frame = pd.DataFrame(dict.fromkeys(formats, np.append(stored, nan)))
    WRITERS[kind](frame, str(path := tmp_path / "visits"), variable_format=formats)
    table = nf.read_table(path)
    for name in formats:
        times = table.times(name, missing=True)
        assert times.labels.astype(str).tolist() == ["2020-01-01", "2020-04-01", "2020-07-01"]
        assert times.codes.tolist() == [0, 1, 2, -1]


@pytest.mark.parametrize(
    ("kind", "form", "expected"),
    [
        ("sav", "DTIME11", [0.5, 3]),
        ("sav", "TIME8", [0.5, 3]),
        ("xpt 8", "TIME8.", [0.5, 3]),
        ("sav", "F8.2", [43200, 259200]),
        ("dta", "%9.0g", [43200, 259200]),
    ],
)
def test_durations_do_not_wrap_at_midnight(kind, form, expected, tmp_path):
    frame = pd.DataFrame({"t": [43200.0, 259200]})
    WRITERS[kind](frame, str(path := tmp_path / "visits"), variable_format={"t": form})
    assert nf.read_table(path).times("t").values.tolist() == expected


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "id": ["007", "7", "a/b", None], "arm": [1, 1, 2, 2]})
    frame.to_parquet(folder := tmp_path / "visits", partition_cols=["arm", "id"])
    (folder / "_SUCCESS").touch()
    found = nf.read_table(folder).to_pandas().sort_values("x", ignore_index=True)
    pd.testing.assert_frame_equal(found[frame.columns], frame, check_dtype=False)
    for stray, message in [("_temporary", "not finished"), ("a.csv", "a.csv is not Parquet")]:
        (folder / stray).touch()
        with pytest.raises(nf.DataError, match=message):
            nf.read_table(folder)
        (folder / stray).unlink()


def test_the_codes_that_spss_declares_missing_are_missing(tmp_path):
    path = str(tmp_path / "visits.sav")
    pyreadstat.write_sav(pd.DataFrame({"x": [1, 9, 0]}), path, missing_ranges={"x": [9]})
    assert_array_equal(nf.read_table(path).states(["x"])[:, 0], [1, nan, 0])


def test_the_zero_of_read_sas_is_zero():
    frame = pd.DataFrame({"z": [16.0**-65, 1], "note": "a"})
    for table in (
        nf.read_table(frame),
        read(frame.to_csv().encode()),
        nf.read_table(frame.astype(str)),
    ):
        assert table.states(["z"])[:, 0].tolist() == table.numbers("z").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("convert", "columns"),
    [
        (pa.table, ["dose", "arm", "gene"]),
        (lambda f: pa.concat_tables([pa.table(f[:2]), pa.table(f[2:])]), ["dose", "arm", "gene"]),
        (lambda f: pa.table(f).to_pandas(types_mapper=pd.ArrowDtype), ["dose", "arm", "gene"]),
        (lambda f: io.BytesIO(f.to_parquet()), ["dose", "arm", "gene", "code"]),
        (lambda f: pl.from_pandas(f[["gene", "code"]]), ["gene", "code"]),
    ],
)
def test_categories_are_neither_reordered_nor_merged_nor_made_numbers(convert, columns):
    frame = pd.DataFrame(
        {
            "dose": pd.Categorical([1, 2, 10, 10]),
            "arm": pd.Categorical(["drug", "placebo"] * 2, ["placebo", "drug"]),
            "gene": pd.Categorical(["aa", "Aa", "AA", "aa"]),
            "code": pd.Categorical(["1", "2", "3", "1"]),
        }
    )
    covariates = nf.read_table(convert(frame)).covariates()
    for name in columns:
        expected = [f"{name}[T.{level}]" for level in frame[name].cat.categories[1:]]
        assert list(build_design([name], covariates).names[1:]) == expected


@pytest.mark.parametrize(
    "ids",
    [
        ["1.1", "1.10"],
        ["007", "7"],
        ["1E3", "1000"],
        ["+44", "44"],
        ["1,1", "1,10"],
        ["9" * 17, "9" * 16 + "8"],
    ],
)
def test_identifiers_stay_apart_on_the_way_through_pandas(ids):
    table = read("id;x\n{};1\n{};1.0".format(*ids).encode())
    for frame in (table.to_pandas(), table.covariates()):
        assert frame.to_dict("list") == {"id": ids, "x": [1, 1]}


def test_decimal_identifiers_keep_their_spelling():
    assert list(read(b"id,x\n2.50,1\n1.10,2\n").labels("id")[1]) == ["1.10", "2.50"]
    long = [decimal.Decimal(10**17 + i) for i in (1, 2)]
    assert list(nf.read_table({"id": long}).labels("id")[1]) == list(map(str, long))


def test_archives_and_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "a.zip").write_bytes(zipped({"d/a.gz": gzip.compress(CSV), "__MACOSX/._a": "x"}))
    assert nf.read_table("~/a.zip").numbers("x").tolist() == [1.5, 2]
    both = zipped({"u/data/tree.nwk": "(a,b);", "u/data/a.csv": CSV})
    assert unpacking.read_bytes(io.BytesIO(both), "/data/tree.nwk")[0] == b"(a,b);"
    with pytest.raises(nf.DataError, match=r"archive of 2 files.*Unpack"):
        read(both)
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    with pytest.raises(nf.DataError, match="Unpack it first"):
        nf.read_table(tmp_path / "a.tgz")


def parquet(content):
    return pd.DataFrame({"x": np.zeros(len(content) // 8)}).to_parquet()


@pytest.mark.parametrize(
    "pack",
    [
        *[
            gzip.compress,
            bz2.compress,
            lzma.compress,
            lambda text: zipped({"a.csv": text}),
            parquet,
        ],
        lambda text: gzip.compress(gzip.compress(text)),
        lambda text: zipped({"[Content_Types].xml": "", "xl/sharedStrings.xml": text}),
    ],
)
def test_what_a_file_expands_to_is_limited(pack, monkeypatch):
    monkeypatch.setattr(unpacking, "_ALWAYS_ALLOWED", 1 << 19)
    with pytest.raises(nf.SizeLimitError, match="expands to more than"):
        read(pack(b"a,b\n" + b"1,0\n" * (1 << 18)))


def test_a_long_file_that_shrinks_as_data_do_is_read_whole(monkeypatch):
    monkeypatch.setattr(unpacking, "_ALWAYS_ALLOWED", 1 << 10)
    monkeypatch.setattr(unpacking, "_CHUNK", 100)
    text = "a,b\n" + "".join(f"{i},0\n" for i in range(5000))
    assert_array_equal(read(gzip.compress(text.encode())).numbers("a"), np.arange(5000))


@pytest.mark.parametrize("last", ["", "\n# a comment, in two, or three"])
@pytest.mark.parametrize("letter", ["ACGT", "1", " x", "1,"])
def test_a_long_cell_is_read_and_never_printed_whole(letter, last):
    limit, cell = csv.field_size_limit(), (letter * 150_000).strip()
    table = read(f'a,note\n1,"{cell}"\n2,ok{last}'.encode())
    assert table.to_pandas()["note"][0] == cell
    for use in (table.numbers, table.times, lambda name: table.states([name])):
        with pytest.raises(nf.DataError, match="'note'") as caught:
            use("note")
        assert len(str(caught.value)) < 1000
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    "content",
    [
        b"11 12\n12 12\n13 14\n",
        b"# Nodes: 4\n#From\tTo\n11\t12\n12\t12\n13\t14\n",
        b"% sym unweighted\n% 3 4 4\n11 12\n12 12\n13 14\n",
        xlsx([[11, 12], [12, 12], [13, 14]]),
    ],
    ids=["bare", "SNAP", "KONECT", "workbook"],
)
def test_a_file_without_a_header(content):
    for table in (read(content, header=False), without_header(read(content))):
        assert table.to_pandas().to_dict("list") == {0: [11, 12, 13], 1: [12, 12, 14]}


def test_a_missing_header_is_suspected_and_header_0_is_not_guessed_at():
    with pytest.raises(nf.DataError, match="header=False"):
        read(b"11 12\n12 13\n").find("source")
    with pytest.raises(ValueError, match="counted from 1"):
        read(CSV, header=0)
    assert len(read(b"#a #b\n#b #c\n", header=False)) == 2
