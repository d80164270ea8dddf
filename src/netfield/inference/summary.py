"""The report that ``summary()`` returns, as text and as notebook HTML."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

_WIDTH = 88


def _number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def _fact(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) >= 100 else f"{value:.4g}"
    return str(value)


def _is_labelled(table: pd.DataFrame) -> bool:
    return not isinstance(table.index, pd.RangeIndex)


@dataclass(frozen=True, repr=False)
class Summary:
    """A report of a fit. Print it, or let a notebook show it.

    Attributes
    ----------
    title : str
    facts : mapping
        Counts and settings, by label.
    tables : mapping of DataFrame
        By heading.
    notes, warnings : sequence of str
    """

    title: str
    facts: Mapping[str, object]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def _remarks(self) -> list[str]:
        return [f"Note: {text}" for text in self.notes] + [
            f"Warning: {text}" for text in self.warnings
        ]

    def as_text(self) -> str:
        """Return the report as plain text."""
        pad = max(map(len, self.facts), default=0) + 2
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{label + ':':<{pad}}{_fact(value)}" for label, value in self.facts.items()]
        for heading, table in self.tables.items():
            body = table.to_string(float_format=_number, na_rep="-", index=_is_labelled(table))
            lines += ["", heading, "-" * len(heading), body if len(table) else "none"]
        for remark in self._remarks():
            lines += ["", textwrap.fill(remark, _WIDTH, break_on_hyphens=False)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the report as HTML, with every name escaped."""
        facts = "".join(
            f"<tr><th>{html.escape(label)}</th><td>{html.escape(_fact(value))}</td></tr>"
            for label, value in self.facts.items()
        )
        parts = [f"<h3>{html.escape(self.title)}</h3>", f"<table>{facts}</table>"]
        for heading, table in self.tables.items():
            parts.append(f"<h4>{html.escape(heading)}</h4>")
            parts.append(table.to_html(float_format=_number, na_rep="-", index=_is_labelled(table)))
        parts += [f"<p>{html.escape(remark)}</p>" for remark in self._remarks()]
        return "\n".join(parts)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
