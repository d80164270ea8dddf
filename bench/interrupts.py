"""Measure how long Ctrl-C can go unanswered in calls at their largest sizes. It takes 20 GB."""

import argparse
import multiprocessing
import os
import resource
import signal
import sys
import time
import warnings
from functools import partial

import numpy as np

import netfield as nf
from bench import report

MOST_WAIT = 1.0
_MEMORY = 20 * 2**30
_RNG = np.random.default_rng(0)


def lasting(subjects, visits, sites):
    onsets = _RNG.integers(0, 2 * visits, (subjects, 1, sites), dtype=np.int8)
    return onsets <= np.arange(visits, dtype=np.int8)[:, None]


def panel_fit(model, *shape):
    return partial(model.fit, nf.Panel(lasting(*shape)), 0)


def maps(side, times):
    states = _RNG.integers(0, 2, (times, side * side), dtype=np.uint8)
    covariates = {"soil": _RNG.normal(size=side * side)}
    return partial(nf.Field, states, np.argwhere(np.ones((side, side))), covariates=covariates)


def chain_of(variables):
    precision = np.eye(variables) + 0.4 * (np.eye(variables, k=1) + np.eye(variables, k=-1))
    return partial(nf.LongitudinalProcess(precision, 0.5).simulate, 30, 10, rng=0)


def longitudinal_analysis(data):
    fit = nf.LongitudinalGlasso().fit(data)
    return fit.edges(), fit.predict()


def large_graph(nodes, edges):
    network = nf.kernels.block_model([nodes], [[2 * edges / nodes**2]], rng=0)
    return partial(nf.Graph, _RNG.random(nodes) < 0.5, network, {"x": _RNG.normal(size=nodes)})


AUTOLOGISTIC, HIDDEN = nf.AutologisticNetwork(), nf.HiddenMarkovNetwork()
LONG = (1_250_000, 10, 16)
# Each makes its data, untimed, and returns the call.
CALLS = {
    "`Panel` of 200 million cells": lambda: partial(nf.Panel, lasting(*LONG)),
    "Autologistic simulation, 200 million cells": lambda: partial(
        nf.designs.autologistic().simulate, 2_500_000, 10, rng=0
    ),
    "Autologistic fit, 200 million cells": lambda: panel_fit(AUTOLOGISTIC, *LONG),
    "Autologistic fit, 100 sites": lambda: panel_fit(AUTOLOGISTIC, 1000, 4, 100),
    "Autologistic fit, 10,000 sites": lambda: panel_fit(
        nf.AutologisticNetwork(network=[(0, 1)], baselines="shared"), 40, 4, 10_000
    ),
    "Hidden Markov simulation, 200 million cells": lambda: partial(
        nf.designs.hidden_markov().simulate, *LONG[:2], rng=0
    ),
    "Hidden Markov fit, 200 million cells": lambda: panel_fit(HIDDEN, 625_000, 20, 16),
    "Hidden Markov fit, 100 sites and 24,000 subjects": lambda: panel_fit(HIDDEN, 24_000, 4, 100),
    "`Field` of 500 million cells": lambda: maps(5000, 20),
    "Lattice fit with a covariate, 500 million cells": lambda: partial(
        nf.LatticeAutologistic(covariates="soil").fit, maps(5000, 20)()
    ),
    "`Graph` of 20 million nodes and 50 million edges": lambda: large_graph(2 * 10**7, 5 * 10**7),
    "Latent fit of that graph": lambda: partial(
        nf.LatentNetworkLogit(covariates="x").fit, large_graph(2 * 10**7, 5 * 10**7)()
    ),
    "Longitudinal simulation, 5,000 variables": lambda: chain_of(5000),
    "Longitudinal fit, edges and predictions, 5,000 variables": lambda: partial(
        longitudinal_analysis, chain_of(5000)()
    ),
    "`kernels.lasso_path`, 500 million entries": lambda: partial(
        nf.kernels.lasso_path, _RNG.random((250_000, 2000)), _RNG.random(250_000) < 0.5
    ),
}


def watch(name, seconds, pipe):
    """Send how long the call ran, how it ended, and the longest gap between signal handlers."""
    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    call = CALLS[name]()
    ticks, places, ended = [time.perf_counter()], [""], "finished"

    def tick(_, frame):
        ticks.append(time.perf_counter())
        places.append(f"{frame.f_code.co_filename}:{frame.f_lineno}")
        if ticks[-1] - ticks[0] > seconds:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, tick)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        call()
    except (KeyboardInterrupt, MemoryError) as error:
        ended = "interrupted" if isinstance(error, KeyboardInterrupt) else "out of memory"
    signal.setitimer(signal.ITIMER_REAL, 0)
    gaps = np.diff([*ticks, time.perf_counter()])
    pipe.send((gaps.sum(), ended, gaps.max(), [*places, "the end"][gaps.argmax() + 1]))
    os._exit(0)


def measure(name, seconds):
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.Process(target=watch, args=(name, seconds, theirs))
    child.start()
    theirs.close()
    ran, ended, wait, place = ours.recv()
    child.join()
    print(f"{name}: {wait:.2f} s before {place}; {ended} at {ran:.0f} s", file=sys.stderr)
    row = {"Call": name, "Watched": f"{ran:.0f} s, {ended}", "Longest wait": f"{wait:.2f} s"}
    return report.Table(
        "Ctrl-C", [row], failures=[f"{name} is slow to stop"] * int(wait > MOST_WAIT)
    )


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--seconds", type=float, default=20, help="to watch each call")
    options.add_argument("--match", default="", help="only the calls whose name holds this text")
    options.add_argument("--write", action="store_true", help="put the table into the manual")
    arguments = options.parse_args()
    tables = [measure(name, arguments.seconds) for name in CALLS if arguments.match in name]
    text = f"{report.markdown(tables)}\n\nFrom `python -m bench.interrupts`: {report.machine()}."
    print(text)
    if arguments.write:
        report.write_section("limits.md", "interrupts", text)
    sys.exit(any(table.failures for table in tables))


if __name__ == "__main__":
    main()
