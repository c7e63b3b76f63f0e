"""CMA-ES from pycma and from `cmaes`. Under noise the answer is the mean."""

import numpy as np

from benchmarks.jobs.peers.counted import counted

SPREAD = 0.3  # the first deviation, as a share of each variable's size
BBOB_SPREAD, BBOB_RESTARTS = 2.0, (-4, 4)  # Hansen's usual settings for [−5, 5]ⁿ
PLAY_OFF = 0.02  # the share of the budget that chooses between noisy restarts
# A seed of NaN leaves NumPy's generator, which is seeded for the run, alone.
QUIET = {"seed": np.nan, "verbose": -9, "maxiter": np.inf}
# pycma's tests for stagnation would give up early on a noisy function.
PATIENT = {"tolstagnation": 0, "tolfun": 0, "tolfunhist": 0, "tolflatfitness": 1e9}


def _pycma(objective, x0, spread, units=1.0, **options):
    """Yields the mean after each generation, until pycma's own tests stop it."""
    import cma

    if objective.is_bounded:
        options["bounds"] = [objective.lower / units, objective.upper / units]
    strategy = cma.CMAEvolutionStrategy(x0 / units, spread, options | QUIET)
    while not strategy.stop():
        points, seed = strategy.ask(), objective.new_seed()
        strategy.tell(points, [objective(units * x, seed) for x in points])
        yield units * strategy.to_phenotype(strategy.mean)


@counted
def plain(objective):
    """One run, in units of the start's sizes, with one seed for each generation."""
    for mean in _pycma(objective, objective.x0, SPREAD, objective.sizes, **PATIENT):
        objective.answer = mean


def _restarted(objective, run, growth):
    """Restarts `run(x0, population)`, which yields its means, as the budget allows.

    Under noise the last means of the runs are compared, on calls from the budget.
    """
    x0, means = objective.x0, []
    population = 4 + int(3 * np.log(len(x0)))
    reserve = 0 if objective.noise == "none" else PLAY_OFF * objective.budget

    def has_room():
        return objective.calls + population + reserve <= objective.budget

    while has_room():
        means.append(x0)
        for mean in run(x0, population):
            means[-1] = mean
            objective.answer = means[0]
            if len(means) > 1 and not has_room():
                break
        x0, population = np.random.uniform(*BBOB_RESTARTS, len(x0)), population * growth
    if repeats := (objective.budget - objective.calls) // len(means):
        totals = [sum(objective(mean) for _ in range(repeats)) for mean in means]
        objective.answer = means[np.argmin(totals)]


@counted
def increasing_population(objective):
    def run(x0, population):
        return _pycma(objective, x0, BBOB_SPREAD, popsize=population)

    _restarted(objective, run, growth=2)


@counted
def learning_rate_adaptation(objective):
    import cmaes

    def run(x0, population):
        strategy = cmaes.CMA(
            x0.copy(),
            BBOB_SPREAD,
            bounds=np.c_[objective.lower, objective.upper],
            seed=np.random.randint(2**31),
            population_size=population,
            lr_adapt=True,
        )
        while not strategy.should_stop():
            points = [strategy.ask() for _ in range(population)]
            strategy.tell([(x, objective(x)) for x in points])
            yield strategy.mean.clip(objective.lower, objective.upper)

    _restarted(objective, run, growth=1)
