"""Files are read as they were meant, or refused with the line and the remedy."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
from unittest import mock

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import netfield as nf
from netfield.tables.files import delimited


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return nf.read_table(io.BytesIO(content), **options)


def cells(table):
    return table.to_pandas().to_dict("list")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


CLEAN = "id,dose,état\n007,0.5,a\n7,1.25,b\n"
EXPECTED = {"id": ["007", "7"], "dose": [0.5, 1.25], "état": ["a", "b"]}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        *(module.compress(CLEAN.encode()) for module in [gzip, bz2, lzma]),
        *(CLEAN.replace("\n", end) for end in ["\r", "\r\n", "\r\r\n", "\n\n", ",,\n", " \n"]),
        *(CLEAN.replace(",", mark) for mark in ["\t", ";", "|", " ", " , ", "   "]),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Trial 4; spring, 2020\n\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Trial 4,,\nExported,today,\n,,\n" + CLEAN + ",,\n",
        "# one, two, three\n#more\n" + CLEAN + "# the end, at, last\n",
        "# " + CLEAN,
        CLEAN.replace("1.25", "\uff11\uff0e25"),
        CLEAN + "\x1a",
        CLEAN.replace("é", "e\u0301"),
        ',"id" ,,"dose", "état"\n,"007" ,,0.5,a\n,7,,"1.25","b" \n',
        workbook(
            empty=[],
            notes=[["Read me"], ["first"]],
            data=[
                ["Trial"],
                [],
                [None, *EXPECTED],
                [None, "007", 0.5, "a"],
                [],
                [None, 7, 1.25, "b"],
            ],
        ),
    ],
    # gzip and zip write the time into their bytes, and parallel workers must agree on the ids.
    ids=lambda content: ascii(content[:24]) if isinstance(content, str) else "bytes",
)
def test_spellings_of_one_table(content):
    assert cells(read(content)) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        '"","x","y"\n"1",5,"a"\n"2",6,"b"\n',
        '"x","y"\n"1",5,"a"\n"2",6,"b"\n',
        '"x" "y"\n"1" 5 "a"\n"2" 6 "b"\n',
        "x\ty\nr1\t5\ta\nr2\t6\tb\n",
    ],
)
def test_row_names_from_r_are_kept_but_are_no_covariate(text):
    table = read(text)
    assert table.names == ["rownames", "x", "y"]
    assert table.covariates().to_dict("list") == {"x": [5, 6], "y": ["a", "b"]}


@pytest.mark.parametrize("rest", ["", ",0,1,4"])
def test_a_bad_cell_does_not_make_a_header_of_the_first_row(rest):
    header = ",a,note" + ",b,c,d" * bool(rest)
    table = read(f"{header}\nF1,about 10,x{rest}\nF2,0,y{rest}\nF3,30,z{rest}\n")
    assert (table.names[:3], len(table)) == (["rownames", "a", "note"], 3)


def test_qiime_headers():
    counts = read(
        "# Constructed from biom file\n#OTU ID\t101\t102\nk__A; p__B\t3.0\t0.0\nx\t1\t2\n"
    )
    assert counts.names == ["#OTU ID", "101", "102"]
    assert counts.find("otu id") == "#OTU ID"
    sheet = read("#SampleID\tday\n#q2:types\tnumeric\n# a note\na\t1\n#2\t4\nb\t2\n")
    assert cells(sheet) == {"#SampleID": ["a", "b"], "day": [1, 2]}
    assert cells(read("id\tday\na\t1\n#2\t4\n")) == {"id": ["a", "#2"], "day": [1, 4]}


@pytest.mark.parametrize("head", ["sample-id\tday\tph\n", "id\tday\tph\n#q2:types\tnumeric\n"])
def test_qiime_metadata_has_comments_and_short_rows(head):
    sheet = read(head + "a\t1\t7\n#b\t2\t99\nc\t3\n")
    assert np.array_equal(sheet.numbers("ph", missing=True), [7, np.nan], equal_nan=True)
    assert sheet.numbers("day").tolist() == [1, 3]


def test_a_header_of_years_and_a_header_of_words_over_words():
    assert read("Survey\nvine,2004,2005\na,0,1\nb,1,1\n").names == ["vine", "2004", "2005"]
    assert cells(read("Links\nfrom,to\na,b\nb,c\n")) == {"from": ["a", "b"], "to": ["b", "c"]}
    assert read("p,q\nid,x\na,b\n", header=2).names == ["id", "x"]


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Пациент", "cp1251"), ("Łódź", "cp1250"), ("患者番号", "shift_jis"), ("état", "mac_roman")],
)
def test_other_code_pages_must_be_named(word, encoding):
    content = f"id,x\n{word},1\n".encode(encoding)
    with pytest.raises(nf.DataError, match=r"Line 2 .*encoding="):
        read(content)
    assert cells(read(content, encoding=encoding))["id"] == [word]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,x\0y\n4,5\n", "Line 3 .* NUL"),
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8\n", "Line 4 .* 2 cell"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 cell"),
        ("id,x\n1,0,5\n2,1,5\n", "Line 2 .* 3 cell"),
        ('a,b\n1,2\n3,"x\n5,6\n', "Line 3 .* quotation mark"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (b"PK\x03\x04 nothing", "damaged"),
        (b"PAR1\x15\x04\x00\x15\x10\x15\x14L\x15\x02\x15\x04\x12", "not a readable Parquet"),
        (b"X\n\0\0\0\3\xfd\xe9\xe9\xe9", "not a readable R file"),
        (b"\x89PNG\r\n\0\0\0\3\xfd\xe9", "not a CSV.*data frame"),
        (workbook(a=[["x"], [1]], b=[["y"], [2]]), "several sheets.*sheet="),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_broken_files_are_refused(content, message):
    with pytest.raises(nf.DataError, match=message):
        read(content)


def test_excel_sheets_and_dates():
    rows = [["when"], [datetime.date(2020, 2, 1)], [datetime.datetime(2020, 1, 2, 12)]]
    content = workbook(notes=[["x"], [1]], visits=rows)
    for sheet in ("visits", 1):
        assert read(content, sheet=sheet).times("when").values.tolist() == [18293, 18263.5]
    with pytest.raises(nf.DataError, match="no sheet 'other'"):
        read(content, sheet="other")


@pytest.mark.parametrize("last", ["7", "07", "+7", "7.0", "x", "7" * 25, "-7", "é", "#1"])
def test_long_files_keep_identifiers_and_line_numbers(last, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 64)
    monkeypatch.setattr(delimited, "_BATCH", 64)
    ids = [str(i % 50) for i in range(400)] + [last]
    table = read("title\na,b\n" + "".join(f"{name},{i}\n" for i, name in enumerate(ids)))
    codes, labels = table.labels("a")
    assert list(labels[codes]) == ids
    assert np.array_equal(table.numbers("b"), np.arange(401))
    assert table.place(400).startswith("line 403 ")


NUMERALS = st.from_regex(r"-?[0-9]{1,4}([.,][0-9]{1,4})?(e-?1)?", fullmatch=True)
CELLS = NUMERALS | st.sampled_from(["", "NA", "99", "99.0", " 7 ", '"5"', '"a b"', "é", "#", '"'])


def readings(text, **options):
    """Return all that can be read from a table, or the errors."""

    def attempt(action):
        try:
            return repr(action())
        except nf.DataError as error:
            return str(error)

    try:
        table = read(text, delimiter=";", **options)
    except nf.DataError as error:
        return str(error)
    found = [table.to_pandas().to_csv(), table.to_pandas().dtypes.tolist()]
    for name in table.names:
        found.append(attempt(lambda name=name: table.numbers(name, missing=True).tolist()))
        found.append(attempt(lambda name=name: table.labels(name)))
    return found


@given(
    st.lists(st.tuples(CELLS, NUMERALS), min_size=1, max_size=3),
    st.sampled_from([{}, {"decimal": ","}, {"decimal": "."}, {"missing": {"p": [99]}}]),
)
def test_the_compiled_reader_agrees_with_the_general_one(rows, options):
    text = "p;q\n" + "\n".join(map(";".join, rows))
    with mock.patch.object(delimited, "cut", return_value=None):
        expected = readings(text, header=1, **options)
    assert readings(text, header=1, **options) == expected


@pytest.mark.parametrize("form", ["{!r}", "{:.4f}", "{:.15f}", "{:.6g}", "{:.3e}", "{:.0f}"])
def test_decimals_are_rounded_as_python_rounds_them(form):
    rng = np.random.default_rng(0)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-9, 9, 2000)
    written = [form.format(value) for value in values.tolist()]
    table = read("n,x\n" + "\n".join(f"n{i % 300},{cell}" for i, cell in enumerate(written)))
    assert table.column("x").codes is None  # so the compiled reader read it
    assert table.numbers("x").tolist() == list(map(float, written))
    assert table.labels("n")[0].tolist() == [i % 300 for i in range(2000)]


def test_blank_lines_among_whole_numbers_are_counted():
    assert read("a,b\n1,2\n\n3,4\n").place(1).startswith("line 4 ")


@given(
    st.lists(st.tuples(*[st.text('ab ,;"\t\n[é', max_size=5)] * 2), min_size=1, max_size=8),
    st.sampled_from(",;\t"),
)
def test_whatever_the_csv_module_writes_is_read_back(rows, delimiter):
    rows = [[f"<{cell}>" for cell in row] for row in rows]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([["p", "q"], *rows])
    table = read(text.getvalue(), delimiter=delimiter)
    assert table.to_pandas().to_numpy().tolist() == rows


@given(st.binary(max_size=40) | st.text('a1,;\t"\n\r #.', max_size=40))
def test_any_content_is_read_or_refused(content):
    try:
        table = read(content)
    except nf.DataError as error:
        assert "the file" in str(error)
    else:
        assert table.to_pandas().shape == (len(table), len(table.names))


def test_text_with_three_places_among_a_sheet_s_whole_numbers_is_in_doubt():
    content = workbook(counts=[["reads"], ["1.200"], [30], [0]])
    with pytest.raises(nf.DataError, match="decimals or thousands"):
        read(content).numbers("reads")
    assert read(content, decimal=",").numbers("reads").tolist() == [1200, 30, 0]
    assert read(content, decimal=".").numbers("reads").tolist() == [1.2, 30, 0]
