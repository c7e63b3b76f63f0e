"""Moré and Wild's 53 problems as residuals. A score is the true relative gap.

Noise is new at every call: each residual times 1 + 0.01z, or plus 0.01z.
"""

import functools
import itertools
import zlib

import numpy as np

from benchmarks.jobs import more_wild
from benchmarks.jobs.job import Job, Problem

MULTIPLES = 20, 50
DEVIATION = 0.01
# The kinds of noise, by the gap at which a problem counts as solved.
TOLERANCES = {1e-5: ("none",), 1e-3: ("relative", "additive")}
PEERS = "DFO-LS", "least_squares"


def problem(name, entry, noise):
    exact, salt = more_wild.least_squares(entry, None), zlib.crc32(name.encode())

    def residuals(x, seed=None):
        with np.errstate(all="ignore"):
            true = entry["noise_free_fun"](x)
            if noise == "none":
                return true
            errors = np.random.default_rng([seed, salt]).normal(0, DEVIATION, len(true))
            return true + errors * (true if noise == "relative" else 1)

    kind = "none" if noise == "none" else "unshared"
    return Problem(residuals, exact.start, exact.score, noise=kind, has_residuals=True)


def groups(noises, sizes=None):
    """The jobs of each row of the report."""
    return {
        f"{multiple}n, {noise}": [
            Job(
                f"residuals/{name}/{noise}",
                functools.partial(problem, name, entry, noise),
                (multiple * n,),
                PEERS,
            )
            for name, entry, n in more_wild.entries(sizes)
        ]
        for noise, multiple in itertools.product(noises, MULTIPLES)
    }


def solved(tolerance, gaps):
    return sum(gap <= tolerance for gap in gaps)
