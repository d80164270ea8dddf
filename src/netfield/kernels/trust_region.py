"""One step of Newton's method in a trust region."""

from netfield.kernels._core import trust_step

__all__ = ["trust_step"]
