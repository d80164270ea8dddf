"""Finds the units that a fold cannot hold out, since the others lack their covariates' values."""

import re
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from netfield.assess.folds import Folds
from netfield.containers.container import record_of
from netfield.containers.field.field import Field
from netfield.containers.graph.graph import Graph
from netfield.containers.kinds import Data
from netfield.containers.panel.panel import Panel
from netfield.inference.model import Model
from netfield.runtime.arrays import Ints
from netfield.tables.columns.column import fold as folded

_FEW = 5  # a category in fewer units than this may well have a single outcome


def units_to_keep(
    models: list[Model[Any, Any]], data: Data, dealt: Folds, fold: int
) -> Iterator[Ints]:
    """Yield ever more of a fold's units, to be kept in its fit until that can predict the rest.

    First come those with a category that the other folds lack; then those with the least and the
    largest number, which bound a spline; then those in a rare combination of categories.
    """
    formulas = " ".join(
        folded(str(getattr(model, setting.name)))
        for model in models
        for setting in fields(model)
        if setting.name.endswith(("covariates", "susceptibility"))
    )
    frame, unit = _covariates(data, dealt, formulas)
    held = np.append(dealt.fold_of_unit, -1)[unit] == fold
    categories, numbers = [], []
    for name, values in frame.items():
        word = re.escape(folded(name))
        if not re.search(rf"(?<!\w){word}(?!\w)", formulas):
            continue
        is_wrapped = re.search(rf"(?<!\w)c\(\s*`?{word}(?!\w)", formulas)
        if values.dtype.kind in "iufmM" and values.nunique() > 2 and not is_wrapped:
            numbers.append(values.rank(method="dense").to_numpy(float, na_value=np.nan))
        else:
            categories.append(pd.factorize(values)[0])
    unseen, extreme = np.zeros((2, len(held)), dtype=bool)
    for codes in categories:
        unseen |= (codes >= 0) & ~np.isin(codes, codes[~held])
    for ranks in numbers:
        for end in (ranks == 1, ranks == np.nanmax(ranks)):
            extreme[np.argmax(end)] |= not end[~held].any()
    yield np.unique(unit[held & unseen])
    yield np.unique(unit[held & extreme])
    if categories:
        cell = np.unique(np.transpose(categories), axis=0, return_inverse=True)[1].ravel()
        others = np.unique(np.column_stack([cell, unit])[~held], axis=0)[:, 0]
        yield np.unique(unit[held & (np.bincount(others, minlength=cell.max() + 1)[cell] < _FEW)])


def _covariates(data: Data, dealt: Folds, formulas: str) -> tuple[pd.DataFrame, Ints]:
    """Return the rows that a fit may use, and the unit of each."""
    if isinstance(data, Field):
        maps, cells = record_of(data), dealt.unit >= 0
        variables = maps.variables(0, len(maps.times))
        if re.search(r"(?<!\w)c\(", formulas):  # a map with its own intercept is held out in parts
            variables = {k: v for k, v in variables.items() if k not in maps.time_names()}
        named = {k: v.at(cells) for k, v in variables.items() if folded(k) in formulas}
        return pd.DataFrame(named), dealt.unit[cells]
    if isinstance(data, Graph):
        return record_of(data).variables(formulas)[dealt.unit >= 0], dealt.unit[dealt.unit >= 0]
    if isinstance(data, Panel):
        visits = record_of(data)
        # Nothing can turn once every site is 1.
        is_open = ~np.roll(visits.known_since(1).all(axis=1), 1) | (visits.states == 0).any(axis=1)
        rows = np.flatnonzero((visits.position > 0) & is_open)
        return visits.with_only_values(visits.covariates).frame(rows), visits.subject[rows]
    return record_of(data).covariate_frame(), dealt.unit[:, 0]
