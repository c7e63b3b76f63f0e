"""Checkpointed runs that SIGKILL their own process at a chosen moment."""

import importlib
import os
import pathlib
import signal
import sys
import threading

import jax
import numpy as np

import jzo
from jzo._run.checkpoint import saves
from tests.support import EVERY_SOLVER, noisy

X0 = np.array([1.0, -1.0, 0.5], np.float32)
RUNS = [*EVERY_SOLVER, "blackbox"]


def simulate(x, seed):
    return abs(x - 0.1 * np.random.default_rng(seed).standard_normal(3)).sum()


def with_output(x, key):
    return noisy(x, key), {"first": x[0] + 0.01 * jax.random.normal(key)}


# What fixtures hold besides the runs of each solver.
OPTIONS = {
    "limits": {"fun": with_output, "subject_to": jzo.box({"first": 0.5})},
    "whole": {"integer": np.array([True, False, False])},
}


def solve(name, **options):
    fun = jzo.blackbox(simulate) if name == "blackbox" else noisy
    usual = {"solver": EVERY_SOLVER.get(name), "max_iters": 23, "key": 0}
    options = usual | OPTIONS.get(name, {}) | options
    fun = options.pop("fun", fun)
    return jzo.minimize(fun, X0, constraint=jzo.box(-2, [2, 0.1, 2]), **options)


def main(folder, moment, *names):
    """Takes each run to the moment in a thread that then hangs, and kills them all."""

    arrived = threading.Semaphore(0)
    counts = threading.local()

    def hang_at(nth):
        counts.calls = getattr(counts, "calls", 0) + 1
        if counts.calls == nth:
            arrived.release()
            threading.Event().wait()

    def hooked(function, nth):
        return lambda *args: hang_at(nth) or function(*args)

    options = {"checkpoint_every": 5}
    if moment == "between saves":
        options["callback"] = lambda _: hang_at(8)
    elif moment == "during a save":  # the arrays are written, the manifest is not
        pathlib.Path.write_text = hooked(pathlib.Path.write_text, 3)
    else:  # the new save is in place, and the old one is not yet removed
        sync = saves.sync
        saves.sync = lambda path: (path.name in RUNS and hang_at(2)) or sync(path)
    for name in names:
        arguments = options | {"checkpoint": pathlib.Path(folder, name)}
        threading.Thread(
            target=solve, args=[name], kwargs=arguments, daemon=True
        ).start()
        assert arrived.acquire(timeout=120)
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    importlib.import_module("tests.conftest")  # for the same compiler settings
    main(*sys.argv[1:])
