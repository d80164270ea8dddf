"""What is kept of a replicate: the named numbers in its result, or its error."""

from typing import NamedTuple, TypeAlias

import numpy as np

FIELDS = ("estimate", "se", "lower", "upper", "pvalue")

Note: TypeAlias = tuple[str, str]  # the class and the message of an exception or a warning


class Meaning(NamedTuple):
    """What a number's name does not say."""

    method: str = ""
    pair: str = ""  # for a row of a table of edges
    untested: bool = False  # whether its test of zero is not valid

    @property
    def prefix(self) -> str:
        """What the name starts with, which keeps methods apart for any reader of the store."""
        return f"{self.method}/" if self.method else ""


class ResultLabels(NamedTuple):
    """The row and column labels of a replicate's numbers."""

    fields: tuple[str, ...]
    names: tuple[str, ...]
    meanings: tuple[Meaning, ...] = ()  # one for each name, or none at all


class Outcome(NamedTuple):
    """One replicate of one scenario. It has a layout and numbers, or else an error."""

    scenario: int
    replicate: int
    layout: ResultLabels | None
    numbers: bytes | None  # little-endian doubles, field after field
    error: Note | None
    warnings: tuple[Note, ...]
    seconds: float
    traceback: str = ""

    def by_label(self) -> dict[tuple[str, str], float]:
        """Return the numbers by field and name."""
        if self.layout is None or self.numbers is None:
            return {}
        labels = [(field, name) for field in self.layout.fields for name in self.layout.names]
        return dict(zip(labels, np.frombuffer(self.numbers, "<f8").tolist(), strict=True))
