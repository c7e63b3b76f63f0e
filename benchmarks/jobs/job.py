"""What a job is, and the default call of jzo on one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jzo
from benchmarks.jobs.limits import Limits

# Solvers draw their seeds below this, so a score meets only fresh samples.
FIRST_SCORING_SEED = 2**31


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective to minimise, as its user states it.

    Attributes:
        fun: `fun(x, key)` in JAX, or else `fun(x, seed)` in Python.
        start: the start of a run, from the run's seed.
        score: the quality of an answer, on samples that no solver saw. If the answer
            can break a limit or an inequality, it comes from `limits.summarise`.
        maximise: whether a higher score is better.
        bounds: the lower and upper bounds, if the user gives any.
        noise: "shared" if a solver chooses the seed, "unshared" if every call gets a
            new one, or "none". With the last two a solver sees only `fun(x)`.
        unit: a natural size of the variables, which only the peers are told. Without
            it they take the size of each start.
        inequalities: `(matrix, rhs)`, if `matrix @ x ≤ rhs` must hold too.
        integer: whether all variables are whole numbers, or a bool for each.
        limits: on the means of outputs. With them `fun` returns `(value, outputs)`.
        simopt_name: the problem's name in SimOpt, whose solvers can then run it.
        data: a table, if `fun` is in JAX and takes one of its rows in place of a key.
    """

    fun: Callable
    start: Callable[[int], Any]
    score: Callable[[Any], float]
    maximise: bool = False
    bounds: tuple | None = None
    noise: str = "shared"
    unit: float | np.ndarray | None = None
    in_jax: bool = False
    inequalities: tuple | None = None
    integer: bool | np.ndarray = False
    limits: Limits | None = None
    simopt_name: str | None = None
    data: Any = None

    @property
    def constraint(self):
        box = self.bounds and jzo.box(*self.bounds)
        if not self.inequalities:
            return box
        matrix, rhs = self.inequalities
        return jzo.intersection(box, *map(jzo.halfspace, np.array(matrix, float), rhs))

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
    if np.any(problem.integer):
        options["integer"] = problem.integer
    if problem.limits:
        options["subject_to"] = problem.limits.subject_to
    return jzo.minimize(
        problem.fun if problem.in_jax else jzo.blackbox(problem.for_run(seed)),
        problem.start(seed),
        key=seed,
        data=problem.data,
        constraint=problem.constraint,
        max_evals=budget,
        **options,
    )


def default_answer(problem, budget, seed):
    return default_call(problem, budget, seed).x


def start_answer(problem, _, seed):
    return problem.start(seed)
