"""Peers that run in a process of their own, and are timed inside it."""

import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy import sparse

from bench.report import ROOT


class PeerMissingError(Exception):
    """The peer is not installed."""


class OutsidePeer:
    """A package, code to time, and an expression for its result.

    The other keywords become variables: numbers, arrays and sparse matrices, all as doubles.
    ``setup`` runs once, untimed. The result comes back as an array, or as a dict of arrays if it
    is a named list or a dict.

    The process prints ``@ version`` once it is ready, and ``@ wall cpu`` for each line that it
    reads. At the end of its input it writes the result. Arrays travel as files of doubles: the
    number of axes, the shape, then the values in column order.
    """

    def __init__(self, package, timed, result, /, setup="", **inputs):
        self._package, self._inputs = package, inputs
        self._code = {"setup": setup, "timed": timed, "result": result}
        self.version = ""

    def _command(self):
        raise NotImplementedError

    def __enter__(self):
        command = self._command()
        if not shutil.which(command[0]):
            raise PeerMissingError("not installed")
        with ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for part, code in self._code.items():
                (self._folder / f"{part}.code").write_text(code + "\n")
            for name, value in self._inputs.items():
                _write(self._folder, name, value)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            child = subprocess.Popen([*command, self._package], cwd=self._folder, **pipes)
            self._child = stack.enter_context(child)
            stack.callback(child.kill)
            (self.version,) = self._answer()
            if self.version == "missing":
                child.wait()
                raise PeerMissingError("not installed")
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def _answer(self):
        for line in self._child.stdout:
            if line.startswith("@ "):
                return line.split()[1:]
        raise RuntimeError(f"{self._package} stopped; its error is above.")

    def sample(self):
        """Run the timed code once; return wall and CPU seconds."""
        print(file=self._child.stdin, flush=True)
        return tuple(map(float, self._answer()))

    def result(self):
        self._child.stdin.close()
        self._answer()
        self._child.wait()
        arrays = {path.stem: _read(path) for path in self._folder.glob("*.out")}
        return arrays.get("_", arrays)


class RPeer(OutsidePeer):
    """R code, with the package attached. Sparse inputs are ``dgCMatrix``."""

    def _command(self):
        return ["Rscript", "--vanilla", str(ROOT / "bench" / "serve_peer.R")]


class PythonPeer(OutsidePeer):
    """Python code in the environment ``.peers/PACKAGE``, with the package and ``np`` imported.

    Dense inputs are in Fortran order, and sparse ones CSC.
    """

    def _command(self):
        python = ROOT / ".peers" / self._package / "bin" / "python"
        return [str(python), "-I", str(ROOT / "bench" / "serve_peer.py")]


def _write(folder, name, value):
    if sparse.issparse(value):
        entries = value.tocoo()
        triplets = np.column_stack([entries.row, entries.col, entries.data])
        path, array = folder / f"{name}.sparse", np.vstack([[*value.shape, 0], triplets])
    else:
        path, array = folder / f"{name}.dense", np.asarray(value)
    np.concatenate([[array.ndim, *array.shape], array.ravel("F")], dtype=float).tofile(path)


def _read(path):
    numbers = np.fromfile(path)
    end = int(numbers[0]) + 1
    return numbers[end:].reshape(numbers[1:end].astype(int), order="F")
