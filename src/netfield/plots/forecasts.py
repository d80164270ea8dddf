"""Draws forecast risks with their intervals."""

from typing import TYPE_CHECKING

import pandas as pd

from netfield.plots import style
from netfield.plots.intervals import _intervals
from netfield.runtime.errors import DataError, listing
from netfield.runtime.settings import count
from netfield.tables.inputs import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["horizon", "site", "risk", "lower", "upper"]


def forecast_intervals(
    table: pd.DataFrame, subject: Label = None, *, top: int = 20, ax: "Axes | None" = None
) -> "Axes":
    """Draw each site's risk with its interval, in a color for each horizon.

    Parameters
    ----------
    table : DataFrame
        From a fit's ``forecast_table``, or some of its rows.
    subject : optional
        Whose risks to show, if the table has subjects; by default the first one's.
    top : int
        Of more sites than this, show those with the highest risks, less any that are certain.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    if not isinstance(table, pd.DataFrame) or table.empty or not set(_COLUMNS) <= set(table):
        raise DataError(f"table must be rows of a forecast_table, with {listing(_COLUMNS)}.")
    titles = []
    if "subject" in table:
        subjects = table["subject"].unique().tolist()
        subject = subjects[0] if subject is None else subject
        if subject not in subjects:
            raise DataError(f"The table has no subject {subject!r}; it has {listing(subjects)}.")
        table = table[table["subject"].isin([subject])]
        titles.append(f"subject {style.short(subject)}")
    elif subject is not None:
        raise DataError("This table has no subjects, so leave out subject=.")
    codes, sites = table["site"].factorize()
    if len(sites) > count(top, "top"):
        risks = table["risk"].where(table["lower"] < 1).fillna(-1.0).groupby(codes).max()
        places = risks.nlargest(top).index.get_indexer(pd.Index(codes))
        table = table.assign(place=places)[places >= 0].sort_values("place", kind="stable")
        titles.append(f"the {top} highest risks among {len(sites):,} sites")
    risk, lower, upper = table[_COLUMNS[2:]].to_numpy(float).T
    index = pd.MultiIndex.from_arrays([table["horizon"], table["site"].map(str)])
    ax, _, handles = _intervals(index, risk, lower, upper, ax)
    ax.set(xlim=(-0.02, 1.02), xlabel="risk, with its interval")
    ax.set_title(": ".join(titles), loc="left", fontsize="medium")
    style.legend_below(ax, handles)
    return ax
