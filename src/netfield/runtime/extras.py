"""Imports of optional dependencies."""

import importlib
from typing import Any


def optional(module: str, extra: str) -> Any:
    """Import a module, or say which extra of netfield brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with netfield's {extra!r} extra: "
            f'in a checkout, run pip install ".[{extra}]".'
        ) from error
