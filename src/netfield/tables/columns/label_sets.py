"""A column's value labels, and how a pandas frame remembers them."""

import contextlib
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

ValueLabels: TypeAlias = Mapping[float, str]

_ATTRIBUTE = "variable_value_labels"  # in a frame's attrs, where pandas.read_spss puts them


class _Shared(dict[Any, ValueLabels]):
    """Labels by column, which pandas need not copy for every column that is taken."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


def numeric_labels(labels: Mapping[Any, Any]) -> ValueLabels:
    """Keep the labels of numbers, and not those of text or of Stata's missing values .a to .z."""
    found = {}
    for code, label in labels.items():
        with contextlib.suppress(ValueError):
            found[float(code)] = label  # a code is text in attrs that Parquet has stored
    return found


def remember(frame: Any, labels: Mapping[Any, ValueLabels]) -> None:
    if labels:
        frame.attrs[_ATTRIBUTE] = _Shared(labels)


def remembered(series: Any) -> ValueLabels:
    """Return the labels that a Series has from its frame."""
    by_column = getattr(series, "attrs", {}).get(_ATTRIBUTE) or {}
    return numeric_labels(by_column.get(getattr(series, "name", None), {}))
