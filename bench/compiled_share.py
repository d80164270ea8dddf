"""The share of a call's time that is spent in netfield's C++ or in BLAS, by py-spy's samples."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cloudpickle

_SECONDS = 4
_COMPILED = re.compile(r"kernels/_core\.cpython|\(lib\w*(blas|lapack|mkl)")
_PROGRAM = f"""
import pickle, sys, time, warnings
warnings.simplefilter("ignore")
call = pickle.load(open(sys.argv[1], "rb"))
call()
def measured(end):
    while time.monotonic() < end:
        call()
measured(time.monotonic() + {_SECONDS})
"""


def compiled_share(call):
    """Return None without py-spy, or where it may not look into another process."""
    if not shutil.which("py-spy"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        saved, stacks = Path(folder, "call"), Path(folder, "stacks")
        saved.write_bytes(cloudpickle.dumps(call))
        spy = ["py-spy", "record", "--native", "--format", "raw", "--output", stacks, "--"]
        subprocess.run([*spy, sys.executable, "-c", _PROGRAM, saved], capture_output=True)
        lines = stacks.read_text().splitlines() if stacks.exists() else []
    counts = [(int(line.rpartition(" ")[2]), line) for line in lines if "measured (" in line]
    total = sum(count for count, _ in counts)
    return sum(count for count, line in counts if _COMPILED.search(line)) / total if total else None
