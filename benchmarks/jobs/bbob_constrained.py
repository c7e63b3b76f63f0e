"""COCO's 54 bbob-constrained functions, from their feasible starts.

One call gives the value and the constraints. The score is the relative gap at the
final answer, or 1 if that is not feasible. A constraint's tolerance is relative to
its slack at the start, and no target is finer than that tolerance.
"""

import contextlib
import functools
import tempfile

import numpy as np

import jzo
from benchmarks.jobs.job import Job, Problem
from benchmarks.jobs.limits import TOLERANCE, Limits

FUNCTIONS, INSTANCE, SIZES = range(1, 55), 1, (2, 10)
EVALS_PER_VARIABLE = 50
TARGETS = 10 ** np.linspace(-0.5, -4, 8)
PEERS = "SLSQP", "COBYQA, scaled"


@functools.cache
def _suite():
    import cocoex

    return cocoex.Suite("bbob-constrained", f"instances:{INSTANCE}", "")


def _minimiser(true):
    """COCO tells it only by writing a file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        true._best_parameter("print")
        return np.loadtxt("._bbob_problem_best_parameter.txt")


def problem(function, n):
    true = _suite().get_problem_by_function_dimension_instance(function, n, INSTANCE)
    x0, best = np.array(true.initial_solution), true(_minimiser(true))
    slack, first_gap = abs(true.constraint(x0)), true(x0) - best

    def gap(x):
        is_feasible = np.all(true.constraint(x) <= TOLERANCE * slack)
        return (true(x) - best) / first_gap if is_feasible else 1

    return Problem(
        lambda x, _=None: (true(x), np.array(true.constraint(x))),
        lambda _: x0.copy(),
        gap,
        bounds=(np.array(true.lower_bounds), np.array(true.upper_bounds)),
        noise="none",
        limits=Limits(jzo.box(upper=0), lambda outputs: outputs / slack),
    )


def groups(sizes=None):
    """The jobs of each row of the report."""
    return {
        n: [
            Job(
                f"bbob-constrained/f{function}/i{INSTANCE}/n{n}",
                functools.partial(problem, function, n),
                (EVALS_PER_VARIABLE * n,),
                PEERS,
            )
            for function in FUNCTIONS
        ]
        for n in sizes or SIZES
    }


def share_of_targets(gaps):
    return np.mean(np.array(gaps)[:, None] <= TARGETS)
