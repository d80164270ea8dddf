"""Fuzz the parsers of tables, dates and numbers with atheris, guided by coverage.

Only netfield's own exceptions are allowed, and their messages must be short. The compiled reader
must also agree with the general one. A failing input is saved as crash-..., and can be given back
as an argument.
"""

import argparse
import gzip
import io
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import atheris

with atheris.instrument_imports(include=["netfield.tables", "netfield.formulas"]):
    import netfield as nf
    from netfield.formulas.design import build_design
    from netfield.tables.columns.numerals import to_censored
    from netfield.tables.files import delimited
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
]
WORDS = [
    *["9999-12-31", "0001-01-01", "29/02/1900", "T24:00", "23:59:60.9", "+14:00", "Z", "12am"],
    *["Sept", "Fri ", "31st", "Month ", "baseline", "2020Q", "H2", "_arm_1", "21001231", "202101"],
    *["1e308", "1e-400", "9" * 20, "-0", "inf", "nan", ".000", ",000", "\u0663", "\xb2", "\xa0"],
    *["\n\n", '""', "# ", "#q2:", "sep=", "NA", "Total", "#DIV/0!", "<=", "True", "-999"],
]
TABLE, COLUMN, MIXED = range(3)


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


def one_input(data):
    if len(data) < 3:
        return
    kind, content = data[0] % 3, data[3:]
    options, use = OPTIONS[data[1] % len(OPTIONS)], USES[data[2] % len(USES)]
    if kind == TABLE:
        found = read(io.BytesIO(content), options, use)
        with mock.patch.object(delimited, "cut", lambda *_: None):
            assert found == read(io.BytesIO(content), options, use), "the two readers disagree"
    elif not options.keys() & {"header", "delimiter", "encoding"}:
        cells = content.decode(errors="replace").split("\n")
        read({"x": list(map(stored, cells)) if kind == MIXED else cells}, options, use)


def seeds():
    first = TABLES[0]
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.csv", first)
    files = [first.encode("utf-16"), gzip.compress(first.encode()), archive.getvalue()]
    inputs = [(TABLE, content) for content in [*map(str.encode, TABLES), *files]]
    inputs += [(kind, text.encode()) for text in COLUMNS for kind in (COLUMN, MIXED)]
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
        flags = [f"-max_total_time={round(60 * arguments.minutes)}", "-max_len=400", "-timeout=30"]
        flags.append(f"-dict={words}")
        atheris.Setup([sys.argv[0], *flags, *arguments.inputs, *[folder] * (not again)], one_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
