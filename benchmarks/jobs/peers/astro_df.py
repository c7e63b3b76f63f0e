"""SimOpt's ASTRO-DF without gradients, on any job, in units of the start's sizes.

Two of its runs never leave the start, by its own rules. On MM1-1 its first trust region
reaches a service rate near zero, whose variance draws the whole budget, as it does on
SimOpt's own statement of the problem. On the reservoir its first model needs 49 points
of 11 samples each, which is more than 400.
"""

import numpy as np

from benchmarks.jobs.peers.counted import counted


@counted
def astro_df(objective):
    from simopt.base import Objective, RepResult
    from simopt.experiment.run_solver import _run_mrep
    from simopt.models.example import ExampleProblem
    from simopt.solvers.astrodf import ASTRODF

    sizes = objective.sizes
    start = objective.x0 / sizes

    class Adapter(ExampleProblem):
        gradient_available = False
        lower_bounds = tuple(objective.lower / sizes)
        upper_bounds = tuple(objective.upper / sizes)

        def before_replicate(self, rng_list):
            # ASTRO-DF gives the k-th replication of every point the same stream.
            self.seed = int(rng_list[0].random() * 2**31)

        def replicate(self, z):
            return RepResult([Objective(objective(sizes * np.array(z), self.seed))])

        def get_random_solution(self, rng):
            """The range of these is its largest trust region."""
            z = start * [2 * rng.random() for _ in start]
            return tuple(z.clip(self.lower_bounds, self.upper_bounds))

    factors = {"initial_solution": tuple(start), "budget": objective.budget}
    solver = ASTRODF(fixed_factors={"use_gradients": False})
    history, _ = _run_mrep(solver, Adapter(fixed_factors=factors), objective.seed)
    objective.answer = sizes * np.array(history["solution"].iloc[-1])
