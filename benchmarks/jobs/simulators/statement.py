"""From a simulator to a problem."""

import numpy as np

from benchmarks.jobs.job import Problem


def simulated(fun, x0, bounds, **statement):
    """The score is the value and the largest excess, with the run's progress."""
    x0 = np.array(x0, float)

    def score(x):
        value, excess = problem.measure(fun(np.asarray(x)))
        return {"value": value, "excess": excess.max(initial=0)}

    problem = Problem(
        fun,
        lambda _: x0.copy(),
        score,
        bounds=tuple(np.full(len(x0), bound, float) for bound in bounds),
        noise="none",
        tracks_progress=True,
        **statement,
    )
    return problem
