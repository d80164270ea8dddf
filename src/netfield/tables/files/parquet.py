"""Reads Parquet through pyarrow: one file, or the folder of parts that Spark and pandas write."""

import io
import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from netfield.runtime.extras import optional
from netfield.tables.files.frames import ROW_NAMES
from netfield.tables.files.unpacking import require_cells

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_NOT_PLAIN = {
    "_temporary": "the job that writes it has not finished",
    **dict.fromkeys(
        ["_delta_log", ".hoodie"], "only its log tells which parts are current; load it as a frame"
    ),
}


def _arrow_table(content: bytes, name: str) -> Any:
    file = optional("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    facts = file.metadata
    stored = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
    require_cells(max(stored // 8, facts.num_rows * facts.num_columns), len(content), name)
    return file.read(use_threads=False)


def _frame(table: Any) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas(integer_object_nulls=True)
    # The attrs hold the numbers behind value labels, and older pyarrow leaves them behind.
    frame.attrs = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    # Parquet itself keeps only categories of text.
    for column in (table.schema.pandas_metadata or {}).get("columns", ()):
        if column["pandas_type"] == "categorical" and column["name"] in frame:
            frame[column["name"]] = frame[column["name"]].astype("category")
    if frame.index.names == [None] and frame.index.inferred_type == "string":
        return frame.rename_axis(ROW_NAMES)
    return frame


def parquet_file(content: bytes, name: str) -> pd.DataFrame:
    return _frame(_arrow_table(content, name))


def parquet_folder(folder: Path) -> pd.DataFrame:
    """Join the parts. A subfolder "arm=a" gives a column, as text, so that 007 stays 007."""
    arrow, parts = optional("pyarrow", "parquet"), []
    for path in sorted(folder.rglob("*")):
        steps = path.relative_to(folder).parts
        if path.name in _NOT_PLAIN:
            raise ValueError(_NOT_PLAIN[path.name])
        if path.is_dir() or any(step[0] in "._" and "=" not in step for step in steps):
            continue
        with path.open("rb") as file:
            if file.read(4) != b"PAR1":
                raise ValueError(f"{path.name} is not Parquet. Give the path of one file")
        part = _arrow_table(path.read_bytes(), path.name)
        for key, sign, value in (unquote(step).partition("=") for step in steps[:-1]):
            if sign and key not in part.column_names:
                text = arrow.scalar(None if value == _NO_VALUE else value, arrow.string())
                part = part.append_column(key, arrow.repeat(text, len(part)))
        parts.append(part)
    if len({frozenset(part.column_names) for part in parts}) != 1:
        raise ValueError("its files do not hold the same columns. Give the path of one file")
    return _frame(arrow.concat_tables(parts, promote_options="permissive"))
