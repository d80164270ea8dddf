"""Benchmarks and simulation studies. docs/performance.md and docs/validation.md give the method."""

import os

# Before NumPy loads, and inherited by peers in other processes: one thread each.
for _library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"
