"""Outside programs build and run against the installed package, which imports quietly."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, special, stats

import netfield as nf

HERE = Path(__file__).parent


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_a_plain_cpp_program(tmp_path):
    source, program = HERE / "cpp_program" / "main.cpp", tmp_path / "program"
    flags = ["-std=c++20", "-fopenmp-simd", "-Wall", "-Wextra", "-Werror"]
    run(os.environ.get("CXX", "c++"), *flags, "-I", nf.get_include(), source, "-o", program)
    printed = np.array(run(program).stdout.split(), dtype=float)
    np.testing.assert_allclose(printed[:4], special.softmax([0, -1, 0.5, 0.3]))
    assert printed[4:].tolist() == [0, 0, 0, 1, 1]


def test_an_outside_cython_package(tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "cython_package", tmp_path / "package")
    run(
        sys.executable,
        "setup.py",
        "build_ext",
        "--inplace",
        cwd=folder,
        env=os.environ | {"CFLAGS": "-g0", "CXXFLAGS": "-g0"},
    )
    monkeypatch.syspath_prepend(folder)
    outside = importlib.import_module("outside")

    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 4)) + rng.normal(size=(100, 1))
    y, S = 1.0 * (X[:, 0] > rng.logistic(size=100)), np.cov(X.T)
    np.testing.assert_allclose(
        outside.precision(S, 0.3), nf.kernels.glasso(S, 0.3).precision, atol=1e-6
    )
    path = nf.kernels.lasso_path(X, y, 0.02)
    coef = outside.lasso(np.c_[np.ones(100), X], y, np.r_[0.0, np.ones(4)], 0.02)
    np.testing.assert_allclose(coef, np.r_[path.intercept, path.coef[0]], atol=1e-4)
    seen, hazard = y.reshape(20, 5), np.full((20, 5), 0.3)
    np.testing.assert_array_equal(
        outside.decode(seen, hazard), nf.kernels.viterbi(seen, hazard, 0.1, 0.2)
    )

    field, chain = np.array([-0.5, 0.2, 0.0]), sparse.csr_array(np.eye(3, k=1) + np.eye(3, k=-1))
    law = outside.law(field, 0.7 * chain.toarray())
    np.testing.assert_allclose(law, nf.kernels.enumerate_states(field, 0.7 * chain.toarray()))
    counts = np.bincount(outside.draws(field, chain.indptr, chain.indices, 0.7) @ [1, 2, 4])
    assert stats.chisquare(counts, law * counts.sum()).pvalue > 1e-3
    with pytest.raises(RuntimeError, match="between 0 and 25"):
        outside.law(np.zeros(30), np.zeros((30, 30)))


def test_importing_is_quiet_and_loads_only_what_is_used():
    script = """
import sys, warnings
import numpy as np

def settings():
    return list(warnings.filters), np.geterr(), np.get_printoptions(), np.random.get_state()[1][0]

def loaded():
    return {"pandas", "matplotlib", "formulaic", "joblib", "networkx", "scipy"} & set(sys.modules)

before = settings()
import netfield as nf
assert not loaded() and settings() == before
for name in nf.kernels.__all__:
    getattr(nf.kernels, name)
assert loaded() == {"scipy"}
nf.AutologisticNetwork(penalty=0).fit(nf.designs.autologistic().simulate(300, rng=0)).summary()
assert loaded() == {"scipy", "pandas"}
"""
    done = run(sys.executable, "-c", script)
    assert done.stdout == done.stderr == ""


def test_the_tour_fits_every_model(tmp_path):
    done = run(sys.executable, "-W", "error::UserWarning", "-m", "netfield", cwd=tmp_path)
    assert done.stdout.count("Converged:") == done.stdout.count(" yes\n") == 5


def test_types_ship_with_the_package():
    kernels = Path(importlib.import_module("netfield.kernels._core").__file__).parent
    sources = Path(nf.__file__).parent
    assert (sources / "py.typed").exists()
    for module in kernels.glob("_*.so"):
        stub = sources / "kernels" / module.name.partition(".")[0]
        assert stub.with_suffix(".pyi").exists() or (stub / "__init__.pyi").exists()
