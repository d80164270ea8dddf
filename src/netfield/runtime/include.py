"""Where the installed C++ headers and their CMake package are."""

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


def get_cmake_dir() -> str:
    """Return the folder to give CMake as ``netfield_DIR``, for ``find_package(netfield CONFIG)``.

    The package has one target, ``netfield::kernels``, which carries the headers and their flags.

    Returns
    -------
    str
    """
    return str(Path(get_include()).resolve().with_name("cmake"))
