"""The kernels' tests pass on each instruction set below the one that this CPU runs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import netfield as nf

LEVELS = ["baseline", "avx2", "avx512"]


@pytest.mark.parametrize("level", LEVELS[:-1])
def test_kernels(level):
    if LEVELS.index(level) >= LEVELS.index(nf.kernels.instruction_set()):
        pytest.skip(f"{level} is no lower than the instruction set in use")
    script = f"""
import sys, netfield, pytest
assert netfield.kernels.instruction_set() == {level!r}
sys.exit(pytest.main(["-q", {str(Path(__file__).parent / "kernels")!r}]))
"""
    environment = os.environ | {"NETFIELD_ISA": level}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
