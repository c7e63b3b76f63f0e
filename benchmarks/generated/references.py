"""The references. Unlike the default call, all are told each variable's width."""

import itertools

import numpy as np

import jzo
from benchmarks.jobs.peers import cma_es, direct

VRG = "vrg_zo"
STEPS = 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3
SMOOTHINGS = 0.05, 0.4  # as shares of √n widths
SETTINGS = list(itertools.product(STEPS, SMOOTHINGS))
COBYQA_N, COBYQA_BUDGET = 10, 500  # beyond these it is slow


def _objective(problem, seed):
    if problem.in_jax:
        return problem.fun
    if problem.noise == "shared":
        return jzo.blackbox(problem.fun, vectorized=True)
    rng = np.random.default_rng(seed)
    return jzo.blackbox(
        lambda x, _: problem.fun(x, rng.integers(2**31, size=len(x))), vectorized=True
    )


def vrg_answer(problem, budget, seed, step, smoothing):
    """A constant rate, relative to the value at the start, and the tail's average."""
    x0 = problem.start(seed)
    pairs = 2 if budget < 500 else 8 if budget < 5000 else 16
    rate = step * min(len(x0), pairs) / float(problem.score(x0))
    return jzo.minimize(
        _objective(problem, seed),
        x0,
        key=seed,
        data=problem.data,
        constraint=problem.constraint,
        scale=problem.unit,
        solver=jzo.vrg_zo(rate, smoothing * len(x0) ** 0.5, pairs, output="average"),
        max_evals=budget,
    ).x


def tuned_vrg(problem, budget, seeds):
    """The answers at the setting with the best median. The others are not charged."""
    with np.errstate(all="ignore"):
        answers = [
            [vrg_answer(problem, budget, seed, *setting) for seed in seeds]
            for setting in SETTINGS
        ]
        medians = [np.median(list(map(problem.score, row))) for row in answers]
    return answers[np.nanargmin(medians)]


def of(case):
    """By name, each a function `(problem, budget, seed) -> answer`."""
    solvers = {
        VRG: lambda problem, budget, seed: tuned_vrg(problem, budget, [seed])[0],
        "pycma": cma_es.plain,
    }
    if case.n <= COBYQA_N and case.budget <= COBYQA_BUDGET:
        solvers["COBYQA"] = direct.cobyqa_in_units
    return solvers
