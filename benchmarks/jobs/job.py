"""What a job is, and the default call of jzo on one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jzo

# Solvers draw their seeds below this, so a score meets only fresh samples.
FIRST_SCORING_SEED = 2**31


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective to minimise, as its user states it.

    Attributes:
        fun: `fun(x, key)` in JAX, or else `fun(x, seed)` in Python.
        start: the start of a run, from the run's seed.
        score: the quality of an answer, on samples that no solver saw.
        maximise: whether a higher score is better.
        bounds: the lower and upper bounds, if the user gives any.
        noise: "shared" if a solver chooses the seed, "unshared" if every call gets a
            new one, or "none". With the last two a solver sees only `fun(x)`.
        unit: a natural size of the variables, which only the peers are told. Without
            it they take the size of each start.
    """

    fun: Callable
    start: Callable[[int], Any]
    score: Callable[[Any], float]
    maximise: bool = False
    bounds: tuple | None = None
    noise: str = "shared"
    unit: float | None = None
    in_jax: bool = False

    def for_run(self, seed):
        """The Python function that the solver of one run may call."""
        if self.noise == "shared":
            return self.fun
        rng = np.random.default_rng(seed)
        return lambda x: self.fun(x, int(rng.random() * FIRST_SCORING_SEED))


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    name: str
    build: Callable[[], Problem]
    budgets: tuple[int, ...]
    peers: tuple[str, ...]

    @functools.cached_property
    def problem(self):
        """Built once, so that all seeds and budgets share its compiled programs."""
        return self.build()


def fresh_mean(fun, x, samples):
    return np.mean([fun(x, FIRST_SCORING_SEED + i) for i in range(samples)])


def default_call(problem, budget, seed, **options):
    """The `jzo.Result`. The benchmark passes no `options`; they are for experiments."""
    return jzo.minimize(
        problem.fun if problem.in_jax else jzo.blackbox(problem.for_run(seed)),
        problem.start(seed),
        key=seed,
        constraint=problem.bounds and jzo.box(*problem.bounds),
        max_evals=budget,
        **options,
    )
