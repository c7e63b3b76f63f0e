"""The objective that a Python peer gets, which counts calls and ends the run."""

import contextlib
import functools
import itertools

import numpy as np

from benchmarks.jobs.job import FIRST_SCORING_SEED
from benchmarks.jobs.limits import TOLERANCE
from benchmarks.quality.peers import BudgetSpent


class Counted:
    """A peer keeps `answer` up to date, because any call may be its last."""

    def __init__(self, problem, budget, seed):
        self.problem = problem
        self.budget, self.seed, self.noise = budget, seed, problem.noise
        self.x0 = self.answer = problem.start(seed)
        self.is_bounded = problem.bounds is not None
        self.lower, self.upper = (
            np.full(len(self.x0), bound, float)
            for bound in problem.bounds or (-np.inf, np.inf)
        )
        self.sizes = problem.unit
        if problem.unit is None:
            self.sizes = np.where(self.x0 == 0, 1, abs(self.x0))
        self.calls = 0
        self.best, self._least = self.x0, np.inf
        self._fun = problem.for_run(seed)
        self._seeds = itertools.count(seed * budget)

    def simulate(self, x, seed=None):
        """Calls with one `seed` share their random numbers, where the job allows."""
        if self.calls == self.budget:
            raise BudgetSpent
        self.calls += 1
        if self.noise == "shared":
            seed = self.new_seed() if seed is None else seed
            return self._fun(x, seed % FIRST_SCORING_SEED)
        returned = self._fun(x)
        if self.problem.limits or self.problem.has_residuals:
            value, excess = self.problem.measure(returned)
            if np.all(excess <= TOLERANCE):
                self._keep(x, value)
        return returned

    def _keep(self, x, value):
        if value < self._least:
            self.best, self._least = np.array(x), value

    def __call__(self, x, seed=None):
        value = self.simulate(x, seed)
        self._keep(x, value)
        return float(value) if value < 1e300 else 1e300  # NaN too

    def new_seed(self):
        return next(self._seeds)


def counted(peer):
    """Makes `peer(objective)` a solver: `(problem, budget, seed) -> answer`."""

    @functools.wraps(peer)
    def solve(problem, budget, seed):
        objective = Counted(problem, budget, seed)
        np.random.seed(seed)
        with contextlib.suppress(BudgetSpent), np.errstate(all="ignore"):
            peer(objective)
        return objective.best if problem.noise == "none" else objective.answer

    return solve
