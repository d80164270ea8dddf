"""Which vector instructions the kernels run on."""

from netfield.kernels import _core


def instruction_set() -> str:
    """Name the vector instructions in use.

    The kernels take the best that the CPU offers. To ask for less, set the environment variable
    ``NETFIELD_ISA`` to ``baseline`` or ``avx2`` before the process starts.

    Returns
    -------
    str
        ``"baseline"``, ``"avx2"`` or ``"avx512"``.
    """
    return _core.instruction_set()
