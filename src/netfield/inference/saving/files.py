"""Writes and reads a whole fit: what every model has, and then what its own module keeps.

A model's ``saving`` module has its classes ``FIT`` and ``MODEL``; ``keep(fit)``, which returns a
record; and ``restore(section)``, which returns the fit's attributes. It is loaded by name, because
the models import this package.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from netfield.inference.estimates import Estimates
from netfield.inference.saving import archive, parts
from netfield.inference.saving.values import Section
from netfield.runtime.errors import DataError, NetfieldWarning, SizeLimitError, shown

_Fit = TypeVar("_Fit")
# Each model's name in a file, which is kept for good, and its package.
_PACKAGES = {
    "autologistic_network": "netfield.autologistic",
    "hidden_markov_network": "netfield.hidden_markov",
    "lattice_autologistic": "netfield.lattice",
    "latent_network_logit": "netfield.latent",
    "longitudinal_glasso": "netfield.longitudinal",
}


class Common(NamedTuple):
    """What every fit has."""

    estimates: Estimates
    converged: bool
    warnings: tuple[NetfieldWarning, ...]
    advice: Mapping[str, Any]
    model: Any


def write_parts(path: str | os.PathLike[str], fit: object, common: Common) -> None:
    target, package = Path(path), type(fit).__module__.rpartition(".")[0]
    name = next(name for name, each in _PACKAGES.items() if each == package)
    model = common.model
    document = {
        "written_by": f"netfield {import_module('netfield').__version__}",
        "model": name,
        "converged": bool(common.converged),
        "warnings": list(map(parts.keep_warning, common.warnings)),
        "advice": parts.keep_settings(common.advice),
        "settings": None if model is None else parts.keep_settings(model.get_params()),
        "estimates": parts.keep_estimates(common.estimates),
        "fit": import_module(f"{package}.saving").keep(fit),
    }
    archive.write(target, document)


def _common(saved: Section, kind: Any) -> Common:
    settings, model = parts.restore_settings(saved, "settings"), None
    if settings is not None:
        known = {each.name for each in fields(kind)}
        model = kind(**{name: value for name, value in settings.items() if name in known})
    return Common(
        parts.restore_estimates(saved.section("estimates")),
        saved.flag("converged"),
        tuple(map(parts.restore_warning, saved.sections("warnings"))),
        parts.restore_settings(saved, "advice") or {},
        model,
    )


def read_parts(
    path: str | os.PathLike[str], assemble: Callable[[Any, Common, Mapping[str, Any]], _Fit]
) -> _Fit:
    """Return what ``assemble`` makes of a fit's class, its common parts and its own."""
    with Path(path).open("rb") as file:
        try:
            saved = Section(*archive.read(file))
            module = import_module(f"{_PACKAGES[saved.text('model', _PACKAGES)]}.saving")
            own = module.restore(saved.section("fit"))
            return assemble(module.FIT, _common(saved, module.MODEL), own)
        except (MemoryError, ImportError):
            raise
        except (DataError, SizeLimitError) as error:
            raise type(error)(f"{shown(str(path))} cannot be read. {error}") from None
        except Exception as error:  # zipfile, json, NumPy and pandas each have their own
            raise DataError(
                f"{shown(str(path))} is damaged, or is not a saved fit: {error}. Copy it again, or "
                "save the fit again."
            ) from error
