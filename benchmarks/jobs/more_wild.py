"""Moré and Wild's least-squares problems, from optimagic. A score is a relative gap."""

import functools

import numpy as np

from benchmarks.jobs.job import Job, Problem

LARGEST_N = 12
EVALS_PER_VARIABLE = 1000
SOLVED = 1e-7
BOUNDS = {"none": None, "loose": (-1e6, 1e6)}
PEERS = ("Nelder-Mead",)


def least_squares(entry, bounds):
    x0 = np.array(entry["inputs"]["params"], float)
    best = entry["solution"]["value"]

    def squares(x, _=None):
        with np.errstate(all="ignore"):
            return np.sum(entry["noise_free_fun"](x) ** 2)

    def gap(x):
        return (squares(x) - best) / (squares(x0) - best)

    return Problem(squares, lambda _: x0.copy(), gap, bounds=bounds, noise="none")


def entries(sizes=None):
    """Each problem's name, its entry in optimagic, and its number of variables."""
    import optimagic

    return [
        (name, entry, n)
        for name, entry in optimagic.get_benchmark_problems("more_wild").items()
        if (n := len(entry["inputs"]["params"])) in (sizes or range(LARGEST_N + 1))
    ]


def groups(bounds=tuple(BOUNDS), sizes=None):
    """The jobs of each row of the report."""
    return {
        kind: [
            Job(
                f"mw/{name}/{kind}",
                functools.partial(least_squares, entry, BOUNDS[kind]),
                (EVALS_PER_VARIABLE * n,),
                PEERS,
            )
            for name, entry, n in entries(sizes)
        ]
        for kind in bounds
    }


def solved(gaps):
    return sum(gap <= SOLVED for gap in gaps)
