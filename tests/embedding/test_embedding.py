"""Outside programs build and run against the installed package, which imports quietly."""

import importlib
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, sparse, special, stats

import netfield as nf

HERE = Path(__file__).parent
SEED = 7
KEY = int(np.random.PCG64(SEED).random_raw())
UNOPTIMIZED = "-O0 -g0"  # builds several times as fast, and is what a program's debug build does


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def cmake(*arguments):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    return run("cmake", *arguments, env=os.environ | {"PATH": path})


def panel_case(rng):
    """Return a panel of two sites, and its likelihood by the matrix exponential."""
    starts, died, states = [0, 1, 5, 8], [0, 1, 0], np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    records, exposure = rng.integers(-1, 2, (8, 2)), rng.random(8)
    covariates, cells = np.c_[np.ones(8), rng.normal(size=8)], rng.normal(size=24) / 2
    cells[[10, 12, 13]] = 0  # at the start, only site 0 acts on site 1

    def forward(cells, i):
        onset, initial, death, recovery, errors = np.split(cells, [8, 14, 18, 20])
        positive, negative = special.expit(errors.reshape(2, 2))
        seen_one = np.where(states, 1 - negative, positive)
        first = special.expit(np.c_[np.ones(4), states] @ initial.reshape(3, 2))
        law = np.where(states, first, 1 - first).prod(axis=1)
        for row in range(starts[i], starts[i + 1]):
            x, moves = np.c_[np.tile(covariates[row], (4, 1)), states], np.zeros((4, 4))
            rates, dying = (
                np.exp(np.where(states, recovery, x @ onset.reshape(4, 2))),
                np.exp(x @ death),
            )
            moves[np.arange(4)[:, None], np.arange(4)[:, None] ^ [1, 2]] = rates
            if row > starts[i]:
                law = law @ linalg.expm(exposure[row] * (moves - np.diag(rates.sum(1) + dying)))
            law = law * np.choose(records[row] + 1, [1, 1 - seen_one, seen_one]).prod(axis=1)
        return law * dying if died[i] else law

    def values(cells):
        return np.log([forward(cells, i).sum() for i in range(3)])

    scores = np.transpose([values(cells + h) - values(cells - h) for h in 1e-5 * np.eye(24)]) / 2e-5
    given = {"starts": starts, "died": died, "records": records, "exposure": exposure}
    given |= {"covariates": covariates, "first": np.ones(3), "cells": cells}
    last = forward(cells, 2) / forward(cells, 2).sum()
    return given, {"panel.value": values(cells), "panel.scores": scores, "panel.last": last}


@pytest.fixture(scope="module")
def case():
    """Return the inputs of the outside programs, and what Python's kernels make of them."""
    rng, kernels = np.random.default_rng(0), nf.kernels
    Z = rng.normal(size=(100, 4)) + rng.normal(size=(100, 1))
    y, S = Z[:, 0] - Z[:, 1] > rng.logistic(size=100), np.cov(Z.T)
    X = Z * (rng.random(Z.shape) < [1, 0.7, 0.3, 0.3]) + [20200315, 0, 0, 0]
    thin, penalties = sparse.csr_array(X), [0.02, 0.1, 0.005]
    rows = {"weights": rng.random(100), "factor": [2, 1, 0.5, 0], "lower": [-np.inf, -0.1, 0, -9]}
    pairs = {"zeros": np.eye(4, k=2), "pair_weights": 1 + np.add.outer(*2 * [np.arange(4)])}
    site_field, coupling = [-1, 0.5, 0], 0.7 * (1 - np.eye(3))
    observed, hazard = rng.choice([0, 1, np.nan], (20, 5)), rng.random((20, 5)) / 2
    errors, centering = rng.random(20) / 2, rng.random(9)
    previous = rng.random((9, 5)) < 0.4
    current = previous | (rng.random((9, 5)) < 0.3)
    sizes, chances, field = [40, 50], [[0.1, 0.01], [0.01, 0.05]], rng.normal(size=90)
    given = rows | pairs | {"X.data": thin.data, "X.indptr": thin.indptr, "X.indices": thin.indices}
    given |= {"X": X, "X1": np.c_[X, np.full(100, 2)], "y": y, "penalties": penalties, "S": S}
    given |= {"site_field": site_field, "coupling": coupling, "observed": observed}
    given |= {"hazard": hazard, "errors": errors, "previous": previous, "current": current}
    given |= {"centering": centering, "sizes": sizes, "chances": chances, "field": field}

    path = kernels.lasso_path(X, y, penalties, *rows.values(), tolerance=1e-14)
    plain = kernels.lasso_path(X, y, 0.02)
    # With each row mirrored, the intercept is zero.
    through_zero = kernels.lasso_path(np.r_[X, -X], np.r_[y, ~y], 0.02, None, rows["factor"])
    first = kernels.glasso(S, 0.02 * pairs["pair_weights"], True, zeros=pairs["zeros"])
    design, outcome = kernels.stack_design(previous, current, centering, directed=True)
    graph = kernels.block_model(sizes, chances, rng=SEED)
    exact = kernels.perfect_sample(field, graph, -0.3, rng=SEED)
    chain = kernels.GibbsChain(graph, exact, rng=SEED)
    chain.run(field, 0.3)
    chain.run(field, 0.1, 2)
    expected = {
        "lasso.coef": path.coef,
        "lasso.intercept": path.intercept,
        "lasso.converged": path.converged,
        "lasso.grid": kernels.lasso_path(X, y).penalties,
        "lasso.step": path.coef[0],
        "lasso.ones_last": np.r_[plain.coef[0], plain.intercept / 2],
        "lasso.no_ones": through_zero.coef,
        "glasso.path": first.precision,
        "glasso.warm": [1, first.log_det],
        "glasso.plain": kernels.glasso(S, 0.3).precision,
        "law": kernels.enumerate_states(site_field, coupling),
        "paths": kernels.viterbi(observed, hazard, errors, errors),
        "paths.shared": kernels.viterbi(observed, hazard, 0.1, 0.2),
        "design.indptr": design.indptr,
        "design.indices": design.indices,
        "design.data": design.data,
        "design.y": outcome,
        "graph": graph.indices,
        "gibbs": kernels.gibbs(field, graph, 0.3, np.zeros(90), 5, rng=SEED),
        "perfect": exact,
        "chain": chain.state,
    }
    panel, likelihood = panel_case(rng)
    given, expected = given | panel, expected | likelihood
    return {name: np.ravel(value).astype(float) for name, value in given.items()}, expected


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        # The lasso that takes a column of ones has a fixed tolerance, of 1e-8 on the objective.
        margin = 1e-4 if "ones" in name else 1e-6
        own = np.array(found[name], float)
        np.testing.assert_allclose(own, np.ravel(values), margin, margin, err_msg=name)


def test_a_cmake_project_gets_pythons_results(case, tmp_path):
    given, expected = case
    flags = f"{os.environ.get('CXXFLAGS', '')} {UNOPTIMIZED} -Wall -Wextra -Werror"
    options = [f"-Dnetfield_DIR={nf.get_cmake_dir()}", f"-DCMAKE_CXX_FLAGS={flags}"]
    options += ["-DCMAKE_NO_SYSTEM_FROM_IMPORTED=ON"]  # so that the headers' warnings count
    cmake("-S", HERE / "cpp_program", "-B", tmp_path, "-G", "Ninja", *options)
    assert "-fopenmp-simd" in cmake("--build", tmp_path, "--verbose").stdout
    lines = [f"{name} {' '.join(map(str, values))}" for name, values in given.items()]
    printed = run(tmp_path / "program", input="\n".join([str(KEY), *lines])).stdout
    found = {name: values for name, *values in map(str.split, printed.splitlines())}
    stopped = ["lasso", "glasso", "law", "paths", "design", "panel", "graph", "gibbs", "perfect"]
    assert_same(found, expected | {f"stopped.{name}": 1 for name in [*stopped, "chain"]})


def test_cmake_knows_the_version_and_refuses_other_compilers(tmp_path):
    version, folder = nf.__version__, Path(nf.get_cmake_dir()).as_posix()
    requests = {"": 1, "0.1": 1, f"{version} EXACT": 1, f"0.1...{version}": 1}
    requests |= {"99": 0, "0.1 EXACT": 0, f"0.1...<{version}": 0, "0.1...0.2": 0}
    cases = [("GNU", "12", asked, found) for asked, found in requests.items()]
    cases += [("GNU", "10.3", "", 0), ("MSVC", "19.40", "", 0), ("Clang", "14", "", 1)]
    lines = ["cmake_minimum_required(VERSION 3.20)", "project(asks NONE)"]
    for compiler, its_version, asked, _ in cases:
        lines += [
            f"set(CMAKE_CXX_COMPILER_ID {compiler})",
            f"set(CMAKE_CXX_COMPILER_VERSION {its_version})",
            f'find_package(netfield {asked} CONFIG QUIET PATHS "{folder}" NO_DEFAULT_PATH)',
            "message(${netfield_FOUND})",
        ]
    (tmp_path / "CMakeLists.txt").write_text("\n".join(lines))
    answers = cmake("-S", tmp_path, "-B", tmp_path / "build", "-G", "Ninja").stderr.split()
    assert [answer in ("1", "TRUE") for answer in answers] == [case[3] for case in cases]


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    folder = shutil.copytree(HERE / "cython_package", tmp_path_factory.mktemp("cython") / "package")
    flags = dict.fromkeys(["CFLAGS", "CXXFLAGS"], UNOPTIMIZED)
    run(sys.executable, "setup.py", "build_ext", "--inplace", cwd=folder, env=os.environ | flags)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return importlib.import_module("outside")


def test_a_cython_package_gets_pythons_results(case, outside):
    given, expected = case
    found = outside.lasso(given) | outside.glasso(given) | outside.onsets(given)
    assert_same(found | outside.panel(given) | outside.draws(given, KEY), expected)
    with pytest.raises(RuntimeError, match="between 0 and 25"):
        outside.law(np.zeros(30), np.zeros(900))


def test_consecutive_seeds_give_independent_draws(outside):
    field, chain = np.array([-0.5, 0.2, 0.0]), sparse.csr_array(np.eye(3, k=1) + np.eye(3, k=-1))
    law = nf.kernels.enumerate_states(field, 0.7 * chain.toarray())
    counts = np.bincount(outside.seeded_draws(field, chain.indptr, chain.indices, 0.7) @ [1, 2, 4])
    assert stats.chisquare(counts, law * counts.sum()).pvalue > 1e-3


@pytest.mark.skipif(os.name != "posix", reason="needs a timer's signal")
def test_a_signal_stops_a_kernel_under_cython(case, outside):
    earlier = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        with pytest.raises(KeyboardInterrupt):
            outside.draws(case[0], KEY, sweeps=10**15)
    finally:
        signal.signal(signal.SIGALRM, earlier)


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
    for module in (*kernels.glob("_*.so"), *kernels.glob("_*.pyd")):
        stub = sources / "kernels" / module.name.partition(".")[0]
        assert stub.with_suffix(".pyi").exists() or (stub / "__init__.pyi").exists()
