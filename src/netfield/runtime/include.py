"""Where the installed C++ headers are."""

from importlib.util import find_spec
from pathlib import Path


def get_include() -> str:
    """Return the folder of the C++ headers, to compile against ``netfield/api.hpp``.

    Returns
    -------
    str
    """
    # CMake installs the headers with the compiled module, which an editable install keeps apart
    # from the Python files.
    module = find_spec("netfield.kernels._core")
    assert module is not None and module.origin is not None
    return str(Path(module.origin).parents[1] / "include")
