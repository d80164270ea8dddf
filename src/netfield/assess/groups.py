"""Reads which group each subject belongs to."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.container import record_of
from netfield.containers.kinds import BySubject
from netfield.containers.panel.panel import Panel
from netfield.formulas.recipe import covariate_table
from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.column import Column, as_column
from netfield.tables.columns.identifiers import to_labels
from netfield.tables.labelled import in_site_order

_MOST_GROUPS = 20


def subject_groups(data: BySubject, by: Any) -> tuple[Ints, "pd.Index[Any]"]:
    """Return each subject's position among the groups, and the groups' names."""
    subjects = data.subjects
    is_name = isinstance(by, str | bytes) or (isinstance(by, tuple) and len(by) != len(subjects))
    if isinstance(by, Collection) and not is_name:
        column = as_column(
            in_site_order(by, subjects, "by"), "by", place=lambda i: f"subject {subjects[i]}"
        )
        owner: Ints = np.arange(len(subjects))
        if len(column) != len(subjects):
            raise DataError(f"by has {len(column)} values, and there are {len(subjects)} subjects.")
    else:
        column, owner = _covariate(data, by)
    group, names = _by_subject(column, owner, subjects)
    if not 2 <= len(names) <= _MOST_GROUPS:
        raise DataError(
            f"{column.name!r} makes {len(names)} group{'s' * (len(names) > 1)} "
            f"({listing(names, 4)}), and compare takes 2 to {_MOST_GROUPS}. Name a column of "
            "categories, such as the arm of a trial."
        )
    return group, names.rename("group" if column.name == "by" else column.name)


def _covariate(data: BySubject, name: Any) -> tuple[Column, Ints]:
    """Return a column, and the subject of each of its rows."""
    if isinstance(data, Panel):
        visits = record_of(data)
        frame, owner = visits.frame(np.arange(len(visits.states))), visits.subject
    else:
        frame, owner = record_of(data).covariate_frame(), record_of(data).codes
    return covariate_table(frame.reset_index(drop=True)).column(name), owner


def _by_subject(
    column: Column, owner: Ints, subjects: "pd.Index[Any]"
) -> tuple[Ints, "pd.Index[Any]"]:
    """A group may be left blank at some of a subject's visits, but may not change."""
    known = ~column.is_missing()
    lacking = np.bincount(owner[known], minlength=len(subjects)) == 0
    if lacking.any():
        raise DataError(
            f"{column.name!r} is missing for subject {listing(subjects[lacking])}. Fill it in, or "
            "leave such subjects out with data.subset(subjects=...)."
        )
    if column.codes is None:
        codes, names = to_labels(replace(column, values=column.values[known]))
    else:
        codes, names = to_labels(replace(column, codes=column.codes[known]))
    group = np.empty(len(subjects), np.intp)
    group[owner[known]] = codes
    changes = np.unique(owner[known][codes != group[owner[known]]])
    if len(changes):
        raise DataError(
            f"{column.name!r} changes within subject {listing(subjects[changes])}. Groups must be "
            "of whole subjects: pass as by= a mapping with one value for each subject."
        )
    return group, names
