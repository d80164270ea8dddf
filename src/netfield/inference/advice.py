"""Turns the remedies of doubts into settings that a program can apply, and into their text.

Advice moves a setting in one direction only, toward the richer model: a switch goes on, a number
rises, a formula gains a term, a word moves along the model's own order of words. So it never
repeats a setting in use, and following it ends.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from netfield.formulas.editing import edited
from netfield.runtime.errors import NetfieldWarning

_Warning = TypeVar("_Warning", bound=NetfieldWarning)


class AddTerms(NamedTuple):
    """Stands in a remedy for the formula in use, with these ``terms`` too.

    ``columns`` are those that the formula reads. The new terms take the place of any that read
    only columns in ``replacing``.
    """

    terms: Sequence[str]
    columns: Collection[Any]
    replacing: Collection[Any] = ()


class Remedy:
    """The settings that answer a doubt: each option is a mapping of them, and the best is first.

    ``otherwise`` is what to say once every option is in use, or is refused by the model. An option
    that raises a number must stop at a ceiling.
    """

    def __init__(self, *options: Mapping[str, Any], otherwise: str = "") -> None:
        self.options, self.otherwise = options, otherwise


def with_remedy(warning: _Warning, remedy: Remedy) -> _Warning:
    """Attach a remedy to a warning whose text states only the finding."""
    vars(warning)["_remedy"] = remedy
    return warning


class Settings(Protocol):
    """What advice needs of a model."""

    _richer_words: ClassVar[Mapping[str, Sequence[Any]]]

    def replace(self, **settings: Any) -> "Settings": ...


class Adviser:
    """Answers the doubts about one result, and gathers the settings in ``advice``."""

    def __init__(self, model: Settings | None) -> None:
        self._model = model
        self.advice: dict[str, Any] = {}

    def answer(self, remedy: Remedy) -> str:
        """Take the first option that is new and that the model accepts. Return its sentence."""
        for option in remedy.options if self._model else ():
            settings = self._changes(option)
            if settings and self._accepts(settings):
                self.advice |= settings
                return f"Fit with {' and '.join(f'{k}={v!r}' for k, v in settings.items())}."
        return remedy.otherwise

    def completed(self, warnings: Iterable[NetfieldWarning]) -> tuple[NetfieldWarning, ...]:
        """Return the warnings, each with its remedy written after its finding."""
        return tuple(
            type(each)(f"{each} {self.answer(remedy)}".rstrip())
            if (remedy := vars(each).get("_remedy"))
            else each
            for each in warnings
        )

    def _changes(self, option: Mapping[str, Any]) -> dict[str, Any]:
        """Return what an option changes in the model, on top of the advice so far."""
        changes = {}
        for name, value in option.items():
            in_use = getattr(self._model, name)
            advised = self.advice.get(name, in_use)
            if isinstance(value, AddTerms):
                edit = value.columns, value.terms, value.replacing
                if edited(in_use, *edit):
                    changes[name] = edited(advised, *edit) or advised
            elif self._is_richer(name, value, in_use):
                changes[name] = value if self._is_richer(name, value, advised) else advised
        return changes

    def _is_richer(self, name: str, new: Any, old: Any) -> bool:
        assert self._model is not None
        if words := self._model._richer_words.get(name):
            is_listed = isinstance(old, str | Real | None) and old in words
            return not is_listed or words.index(new) > words.index(old)
        return old is None or (isinstance(old, Real) and bool(new > old))

    def _accepts(self, settings: Mapping[str, Any]) -> bool:
        assert self._model is not None
        try:
            self._model.replace(**self.advice | dict(settings))
        except ValueError:  # as when the published method has no such setting
            return False
        return True
