"""Fuzz the parsers of tables, cells, counts and formulas with atheris, guided by coverage.

Only netfield's own exceptions are allowed, and their messages must be short. The compiled reader
must also agree with the general one. A failing input is saved as crash-..., and can be given back
as an argument.
"""

import argparse
import gzip
import io
import re
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import atheris
import pandas as pd

with atheris.instrument_imports(
    include=["netfield.tables", "netfield.formulas", "netfield.microbiome"]
):
    import netfield as nf
    from netfield.formulas.design import build_design
    from netfield.formulas.parsing import parse
    from netfield.microbiome import read_counts
    from netfield.tables.columns.column import Style
    from netfield.tables.columns.numerals import to_censored
    from netfield.tables.files import binary, delimited, statistical, workbooks
    from netfield.tables.files.frames import pandas_source
    from netfield.tables.table import Table
    from netfield.tables.totals import require_no_total_row

OPTIONS = [
    *[{}] * 6,
    *[{"decimal": ","}, {"decimal": "."}, {"header": False}, {"header": 2}, {"delimiter": " "}],
    *[{"date_format": "%d/%m/%Y"}, {"date_format": "%d%m%y"}, {"encoding": "cp1251"}],
    *[{"missing": [99, "-9.5", "1900-01-01"]}, {"match_case": True}],
]
TABLES = [
    "id,t,x\n007,1,0.5\n7,2,1.25e-3\nTotal,3,NA\n",
    'Title\n\nid;x;y\n"a";1.234,5;oui\n"b ""c""";<0,5;non\n# end\n',
    "#SampleID\tday\n#q2:types\tnumeric\na\t20240131\n#b\t2\nc\n",
    '"x" "y"\n"1" 5 "a"\n"2" 6 "B."\n',
    "sep=|\na|b\n1.1|#REF!\n1.10|99.0\n",
    "% sym\n11 12\n12 13\n",
]
COLUMNS = [
    "2020-01-13T01:00:00+01:00\n2020-02-01 12:00",
    "13/01/2020 2:30 pm\n1/2/2020\n01/02/03",
    "15JAN2023:09:30:00\n1feb23\nMonday, January 16th, 2023",
    "20200131\n20200201\n31012020",
    "Baseline\nMonth 3\nmonth 12.5",
    "Visit 1 (day -7)\nVisit 2 (day 1)",
    "2020Q4\nQ1 2021\n2021m3",
    "V1\nV2\nV10",
    "1,234.5\n\u22121e3\n1\xa0234\n.5\ninf",
    "<0.05\n0,5\nn.d.\n5.397605346934028e-79",
    "\n".join([*map(str, range(2010, 2022)), "20190", "9999"]),
    "yes\nNo\n1\nTRUE\n99",
    "month_0_arm_1\nmonth_3_arm_2\nDay 7 (Arm 2: Drug)",
]
LABELS = [
    "0 baseline\n6 6 months\n12 1 year",
    "1 Month 0\n2 Month 3\n9 Don't know",
    "0 yes\n1 no\n-1 Refused\n5",
    "1 <30\n2 same\n3 same\n99 other",
    "1 2020-01-01\n2 2020-03-01",
]
_TOP = 'Bacteria(100);"Firmicutes"(99);Clostridia;Clostridiales;Lachnospiraceae'
COUNTS = [
    "# Pathway\tA_Abundance\tB_Abundance\nP: a\t9\t8\nP: a|g__B.s__B_o\t5\t2\n",
    "label\tGroup\tnumOtus\tx\ty\n0.03\tA\t2\t4\t3\n0.03\tB\t2\t1\t5\n",
    f"taxonomy\ttotal\tA\tB\nRoot\t9\t4\t5\n{_TOP};Dorea;\t9\t4\t5\n",
    "taxlevel\trankID\ttaxon\tA\tB\n0\t0\tRoot\t3\t4\n1\t0.1\tBacteria\t3\t4\n",
    "#Compressed Format\nname\ttotal\tA\tB\nx\t7\t1,2\t2,5\ny\t1\t2,1\n",
    "clade_name,A,B\nk__B,5,6\nk__B|g__C,2,6\nk__B|g__C|s__d,2,1\n",
    "name,taxonomy_lvl,A,B\nx,S,1,2\ny,S1,1,1\nz,G,4,4\n",
    "id,Phylum,Genus,A,B\nx,Firmicutes,Lachnospiraceae,1,2\ny,p__F,g__G,3,4\n",
]
TAXONOMIES = [
    f"x\t{_TOP};Blautia(98);\ny\t{_TOP};\n",
    "id,taxonomy\nx,cellular organisms;Bacteria;PVC group\ny,D_0__Bacteria;D_1__Firmicutes\n",
]
FORMULAS = ["a + a**2", "(a + b)^2 - a:b", "a*C(b)/log(`c d`) + (-b)", "~ b %in% a + 0 + 1"]
SHEETS = [
    '<c r="A2" t="str"><f t="shared" si="0"/><v>0</v></c><x:c><x:f>1</x:f></x:c>',
    '<table:table-cell table:formula="of:=1" table:number-columns-repeated="2"/>',
]
WORDS = [
    *["9999-12-31", "0001-01-01", "29/02/1900", "T24:00", "23:59:60.9", "+14:00", "Z", "12am"],
    *["Sept", "Fri ", "31st", "Month ", "baseline", "2020Q", "H2", "_arm_1", "21001231", "202101"],
    *["1e308", "1e-400", "9" * 20, "-0", "inf", "nan", ".000", ",000", "\u0663", "\xb2", "\xa0"],
    *["\n\n", '""', "# ", "#q2:", "sep=", "NA", "Total", "#DIV/0!", "<=", "True", "-999"],
]
WORDS += ["root;", "aceae", "ales", "g__", "|", "Total", "unknown", "**", "\t"]
KINDS = range(9)
TABLE, COLUMN, MIXED, LABELLED, COUNT, TAXONOMY, FORMULA, SHEET, ENDING = KINDS
SAMPLES = {"id": ["A", "B"], "day": [0, 7]}
R_FILES = Path(__file__).parents[1] / "tests" / "tables" / "r"
RANKS = [None, "genus", "phylum", "kingdom", "species"]


def attempt(action, *arguments):
    """Return a result, or the message of one of netfield's own exceptions."""
    try:
        return action(*arguments)
    except (nf.DataError, nf.SizeLimitError) as error:
        assert len(str(error)) < 2000
        return str(error)


def _doubts(table, name):
    times = table.times(name, missing=True)
    return times.values.tolist(), times.ranked().doubts(name)


USES = [
    lambda table, name: table.to_pandas().to_csv(),
    lambda table, name: table.numbers(name, missing=True).tolist(),
    lambda table, name: [part.tolist() for part in to_censored(table.column(name))],
    lambda table, name: [part.tolist() for part in table.labels(name)],
    lambda table, name: table.positions(name, ["7", "a"], "the nodes").tolist(),
    lambda table, name: table.states([name]).tolist(),
    lambda table, name: require_no_total_row(table, name),
    lambda table, name: build_design([name], table.covariates()).names,
    *[_doubts] * 4,
]


def read(source, options, use):
    """Return what one use makes of the first columns, or why it cannot."""
    table = attempt(lambda: nf.read_table(source, **options))
    return (
        table if isinstance(table, str) else repr([attempt(use, table, n) for n in table.names[:3]])
    )


def stored(cell):
    """Store a cell as a workbook would."""
    try:
        return float(cell) if "." in cell else int(cell)
    except ValueError:
        return cell


def read_labelled(text, use):
    """Each line is a number and perhaps its label, which must not change it."""
    lines = [re.fullmatch(r"(-?[0-9]{1,4})(?: (.*))?", line) for line in text.split("\n")]
    frame = pd.DataFrame({"x": [float(line[1]) for line in lines if line]})
    labels = {float(line[1]): line[2] for line in lines if line and line[2] is not None}
    if len(frame):
        table = Table(pandas_source(frame, Style(), labels={"x": labels}))
        attempt(use, table, "x")
        for route in (table, nf.read_table(table.to_pandas())):
            numbers, censored = to_censored(route.column("x"))
            assert ((numbers == frame["x"]) | pd.isna(numbers)).all() and not censored.any()


def read_taxa(counts, rank, taxonomy=None):
    read_counts(counts, SAMPLES, subject="id", time="day", rank=rank, taxonomy=taxonomy)


def check_ending(content):
    """Run the checks for a file that is cut short, without the compiled library behind them."""
    facts = SimpleNamespace(variable_storage_width={"x": 8})
    for reader in ("read_dta", "read_xport"):
        with binary._reading("The file", "file"):
            statistical._is_whole(content, reader, facts)


def one_input(data):
    if len(data) < 3:
        return
    kind, content = data[0] % len(KINDS), data[3:]
    options, use = OPTIONS[data[1] % len(OPTIONS)], USES[data[2] % len(USES)]
    text, rank = content.decode(errors="replace"), RANKS[data[2] % len(RANKS)]
    if kind == LABELLED:
        read_labelled(text, use)
    elif kind == COUNT:
        attempt(read_taxa, io.BytesIO(content), rank)
    elif kind == TAXONOMY:
        attempt(read_taxa, io.StringIO(COUNTS[1]), rank or "genus", io.BytesIO(content))
    elif kind == FORMULA:
        attempt(parse, text)  # which evaluates nothing
    elif kind == SHEET:
        for path in ("worksheets/1.xml", "content.xml"):
            attempt(workbooks._errors_as_text, path, content, "The file", data[2] % 2)
    elif kind == ENDING:
        attempt(check_ending, content)
    elif kind == TABLE:
        found = read(io.BytesIO(content), options, use)
        if binary.find_format(content):
            return
        with mock.patch.object(delimited, "cut", lambda *_: None):
            assert found == read(io.BytesIO(content), options, use), "the two readers disagree"
    elif not options.keys() & {"header", "delimiter", "encoding"}:
        cells = text.split("\n")
        read({"x": list(map(stored, cells)) if kind == MIXED else cells}, options, use)


def seeds():
    first = TABLES[0]
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.csv", first)
    files = [first.encode("utf-16"), gzip.compress(first.encode()), archive.getvalue()]
    inputs = [(TABLE, content) for content in [*map(str.encode, TABLES), *files]]
    inputs += [(kind, text.encode()) for text in COLUMNS for kind in (COLUMN, MIXED)]
    others = {
        LABELLED: LABELS,
        COUNT: COUNTS,
        TAXONOMY: TAXONOMIES,
        FORMULA: FORMULAS,
        SHEET: SHEETS,
    }
    inputs += [(kind, text.encode()) for kind, texts in others.items() for text in texts]
    pd.DataFrame({"x": pd.Categorical(["a"])}).to_stata(stata := io.BytesIO(), write_index=False)
    transport = b"HEADER RECORD*******OBSV8   HEADER RECORD!!!!!!!" + b"10".rjust(15).ljust(112)
    inputs += [(ENDING, stata.getvalue()), (ENDING, transport)]
    inputs += [(TABLE, gzip.decompress(path.read_bytes())) for path in R_FILES.glob("*.rds")]
    return [bytes([kind, 0, use]) + content for kind, content in inputs for use in range(len(USES))]


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("inputs", nargs="*", help="saved inputs to run again, or a corpus folder")
    options.add_argument("--minutes", type=float, default=10)
    arguments = options.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    with tempfile.TemporaryDirectory() as folder:
        for i, seed in enumerate(seeds()):
            Path(folder, f"seed{i}").write_bytes(seed)
        escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS)
        words = Path(folder, "words")
        words.write_text("".join(f'"{word}"\n' for word in escaped))
        again = arguments.inputs and Path(arguments.inputs[0]).is_file()
        flags = [f"-max_total_time={round(60 * arguments.minutes)}", "-max_len=3000", "-timeout=30"]
        flags.append(f"-dict={words}")
        atheris.Setup([sys.argv[0], *flags, *arguments.inputs, *[folder] * (not again)], one_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
