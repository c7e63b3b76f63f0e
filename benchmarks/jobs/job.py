"""What a job is, and the default call of jzo on one."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import jzo
from benchmarks.jobs.limits import TOLERANCE, Limits

# Solvers draw their seeds below this, so a score meets only fresh samples.
FIRST_SCORING_SEED = 2**31
# The most calls that a peer gets, if it is too slow for the whole budget.
SHORTENED = {"Optuna GP": 100}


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
        has_residuals: whether `fun` returns residuals, whose squares sum to the value.
        tracks_progress: whether a run's score lists each call that found a better
            feasible point, with its value.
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
    has_residuals: bool = False
    tracks_progress: bool = False

    @property
    def constraint(self):
        box = self.bounds and jzo.box(*self.bounds)
        if not self.inequalities:
            return box
        matrix, rhs = self.inequalities
        return jzo.intersection(box, *map(jzo.halfspace, np.array(matrix, float), rhs))

    def measure(self, returned):
        """The value and the limits' excesses, from what `fun` returned."""
        if self.limits:
            return returned[0], self.limits.excess(returned[1])
        return returned @ returned if self.has_residuals else returned, np.zeros(0)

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
    if problem.data is not None:
        options["data"] = problem.data
    solve = jzo.least_squares if problem.has_residuals else jzo.minimize
    return solve(
        problem.fun if problem.in_jax else jzo.blackbox(problem.for_run(seed)),
        problem.start(seed),
        key=seed,
        constraint=problem.constraint,
        max_evals=budget,
        **options,
    )


def default_answer(problem, budget, seed):
    return default_call(problem, budget, seed).x


def released_answer(problem, budget, seed):
    """Release 0.2 has no `least_squares`, so it gets the sum of the squares."""
    if not problem.has_residuals:
        return default_answer(problem, budget, seed)
    summed = dataclasses.replace(
        problem,
        fun=lambda *args: problem.measure(problem.fun(*args))[0],
        has_residuals=False,
    )
    return default_answer(summed, budget, seed)


def start_answer(problem, _, seed):
    return problem.start(seed)


def score_of_run(problem, solve, budget, seed):
    if not problem.tracks_progress:
        return problem.score(solve(problem, budget, seed))
    calls, progress = itertools.count(1), []

    def watched(x, seed):
        call, returned = next(calls), problem.fun(x, seed)
        value, excess = problem.measure(returned)
        least = progress[-1][1] if progress else np.inf
        if value < least and np.all(excess <= TOLERANCE):
            progress.append([call, value])
        return returned

    answer = solve(dataclasses.replace(problem, fun=watched), budget, seed)
    return problem.score(answer) | {"progress": progress}
