"""SimOpt's solvers on its own problems, as its experiments run them.

So they may use what a black box hides: a problem's gradients, and its way of drawing
plausible random solutions.
"""

import math

import numpy as np

from benchmarks.jobs import simopt_models
from benchmarks.jobs.peers.constrained_cma_es import LAST_SHARE

FCSA_SAMPLES = 30  # of each iterate: its default
FCSA_REACH = 2  # the length of all its steps together, in lengths of the start


def _model(problem, budget):
    """A model that ends the run at the budget, whatever the solver has counted."""
    from simopt.solver import BudgetExhaustedError

    model = simopt_models.build(problem.simopt_name)
    model.factors["budget"], replicate, calls = budget, model.replicate, 0

    def counted(x):
        nonlocal calls
        calls += 1
        if calls > budget:
            raise BudgetExhaustedError
        return replicate(x)

    model.replicate = counted
    return model


def _solve(solver, model, seed):
    from simopt.experiment.run_solver import _run_mrep

    history, _ = _run_mrep(solver, model, seed)
    return np.array(history["solution"].iloc[-1], float)


def astro_df(problem, budget, seed, use_gradients):
    from simopt.solvers.astrodf import ASTRODF

    solver = ASTRODF(fixed_factors={"use_gradients": use_gradients})
    return _solve(solver, _model(problem, budget), seed)


def dasso(problem, budget, seed):
    """Its default of ten samples a visit leaves it too few steps at these budgets."""
    from simopt.solvers.dasso import DASSO

    solver = DASSO(fixed_factors={"sample_size": 3})
    return _solve(solver, _model(problem, budget), seed)


def random_search(problem, budget, seed):
    """Its default of ten samples a point is too few to tell whether a limit is met."""
    from simopt.solvers.randomsearch import RandomSearch

    factors = {"sample_size": math.isqrt(budget)} if problem.limits else {}
    return _solve(RandomSearch(fixed_factors=factors), _model(problem, budget), seed)


def fcsa(problem, budget, seed):
    """The answer is the mean of the last iterates whose own samples met the limits.

    Its own recommendation, in version 1.2.4, moves between feasible points only to a
    worse one.
    """
    from simopt.solvers.fcsa import FCSA

    model = _model(problem, budget)
    x0, feasible = problem.start(seed), []

    class Watched(FCSA):
        def _direction(self, solution, model):
            if solution.stoch_constraints_mean.max() <= self.factors["tolerance"]:
                feasible.append(solution.x)
            return super()._direction(solution, model)

    takes_differences = not model.gradient_available
    steps = budget / (FCSA_SAMPLES * (1 + 2 * len(x0) * takes_differences))
    step = FCSA_REACH * np.linalg.norm(x0) / steps
    # Differences need common samples. Otherwise it would fit the same 30 throughout.
    factors = {"step_mult": step, "h": step, "crn_across_solns": takes_differences}
    _solve(Watched(fixed_factors=factors | {"r": FCSA_SAMPLES}), model, seed)
    kept = math.ceil(LAST_SHARE * len(feasible))
    return np.mean(feasible[-kept:], axis=0) if feasible else x0
