"""SimOpt's problems, from the simoptlib package, as jobs state them."""

import functools
import os

import numpy as np

from benchmarks.jobs.job import Problem
from benchmarks.jobs.limits import Limits, summarise

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, sooner

# SimOpt's own solvers take the streams from 3 on, one for each seed.
TRAINING_STREAM, SCORING_STREAM = 1000, 2000


def build(name):
    from simopt.directory import problem_directory

    return problem_directory[name]()


def simulate(model, x, integer, seed, stream=TRAINING_STREAM, replications=1):
    """SimOpt's `Solution`. The seed picks the sub-substream of each model stream."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    pairs = zip(np.asarray(x, float), np.broadcast_to(integer, len(x)), strict=True)
    solution = Solution(tuple(round(v) if i else float(v) for v, i in pairs), model)
    streams = range(model.model.n_rngs)
    rngs = [MRG32k3a(s_ss_sss_index=[stream, index, seed]) for index in streams]
    solution.attach_rngs(rngs, copy=False)
    model.simulate(solution, replications)
    return solution


def problem(name, scoring_samples, integer=False, inequalities=None):
    """`inequalities` is `(matrix, rhs)`, which SimOpt has only as a test of a point."""
    model = build(name)
    is_limited = model.n_stochastic_constraints > 0

    def fun(x, seed):
        solution = simulate(model, x, integer, seed)
        value = -model.minmax[0] * float(solution.objectives_mean[0])
        return (value, solution.stoch_constraints[0]) if is_limited else value

    @functools.cache  # many runs end at the same whole numbers, or at the start
    def score(x):
        solution = simulate(model, x, integer, 0, SCORING_STREAM, scoring_samples)
        value = float(solution.objectives_mean[0])
        if is_limited:
            return summarise(value, solution.stoch_constraints)
        if inequalities:
            matrix, rhs = inequalities
            return summarise(value, [np.dot(matrix, solution.x) - rhs])
        return value

    return Problem(
        fun,
        start=lambda _: np.array(model.factors["initial_solution"], float),
        score=lambda x: score(tuple(map(float, x))),
        maximise=model.minmax[0] > 0,
        bounds=(list(model.lower_bounds), list(model.upper_bounds)),
        inequalities=inequalities,
        integer=integer,
        limits=Limits.at_most_zero() if is_limited else None,
        simopt_name=name,
    )
