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
TARGETS = 10 ** np.linspace(-0.5, -5.5, 11)
# name: (evaluations for each variable, instances, peers)
PARTS = {
    "bbob": (1000, INSTANCES, ("IPOP-CMA-ES", "LRA-CMA-ES")),
    # PyBADS takes up to a minute a run, so there is one instance of each function.
    "bbob-small": (50, INSTANCES[:1], ("PyBADS", "COBYQA", "IPOP-CMA-ES")),
    # An instance that nothing was tuned on.
    "bbob-unseen": (50, [7], ("PyBADS", "COBYQA", "IPOP-CMA-ES")),
}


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


def groups(part, functions=FUNCTIONS, instances=None, sizes=None, noises=NOISES):
    """The jobs of each row of the report."""
    evals_per_variable, all_instances, peers = PARTS[part]
    instances = instances or all_instances
    return {
        f"{n}, {noise}": [
            Job(
                f"bbob/f{function}/i{instance}/n{n}/{noise}",
                functools.partial(noisy_function, function, n, instance, noise),
                (evals_per_variable * n,),
                peers,
            )
            for instance, function in itertools.product(instances, functions)
        ]
        for n, noise in itertools.product(sizes or SIZES, noises)
    }


def share_of_targets(gaps):
    return np.mean(np.array(gaps)[:, None] <= TARGETS)
