"""COCO's 24 bbob functions in [−5, 5]ⁿ, from the origin, under three kinds of noise.

The score is the true relative gap at the solver's final answer. Noise is new at every
call: the gap times exp(0.3z), or 1% of the starting gap times z.
"""

import functools
import itertools
import math
import random

import numpy as np

from benchmarks.jobs.job import Job, Problem

FUNCTIONS, INSTANCES, SIZES = range(1, 25), range(1, 6), (3, 10)
NOISES = "none", "relative", "additive"
EVALS_PER_VARIABLE = 1000
TARGETS = 10 ** np.linspace(-0.5, -5.5, 11)
PEERS = "IPOP-CMA-ES", "LRA-CMA-ES"


def noisy_function(function, n, instance, noise):
    import cocoex

    true = cocoex.BareProblem("bbob", function, n, instance)
    best = true.best_value()
    first_gap = true(np.zeros(n)) - best

    def fun(x, seed):
        if noise == "none":
            return true(x)
        # The problem is in the seed, or all would meet one sequence of draws.
        z = random.Random(seed << 16 | function << 8 | instance).gauss()
        if noise == "relative":
            return best + (true(x) - best) * math.exp(0.3 * z)
        return true(x) + 0.01 * first_gap * z

    return Problem(
        fun,
        start=lambda _: np.zeros(n),
        score=lambda x: (true(x) - best) / first_gap,
        bounds=(-5, 5),
        noise="none" if noise == "none" else "unshared",
    )


def groups(functions=FUNCTIONS, instances=INSTANCES, sizes=None, noises=NOISES):
    """The jobs of each row of the report."""
    return {
        f"{n}, {noise}": [
            Job(
                f"bbob/f{function}/i{instance}/n{n}/{noise}",
                functools.partial(noisy_function, function, n, instance, noise),
                (EVALS_PER_VARIABLE * n,),
                PEERS,
            )
            for instance, function in itertools.product(instances, functions)
        ]
        for n, noise in itertools.product(sizes or SIZES, noises)
    }


def share_of_targets(gaps):
    return np.mean(np.array(gaps)[:, None] <= TARGETS)
