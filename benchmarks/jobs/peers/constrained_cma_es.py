"""pycma with its own handling of whole numbers, and of limits on outputs."""

import collections
import warnings

import numpy as np

from benchmarks.jobs.peers.cma_es import PATIENT, QUIET, SPREAD
from benchmarks.jobs.peers.counted import counted

LAST_SHARE = 0.25  # of the generations: under limits, their means make the answer


def _strategy(objective, is_whole):
    import cma

    # A whole number often starts at 0 or 1, which says less of its size than its box.
    widths = objective.upper - objective.lower
    sizes = np.where(is_whole & np.isfinite(widths), widths, objective.sizes)
    options = {
        "bounds": [objective.lower, objective.upper],
        "CMA_stds": sizes,
        "integer_variables": np.flatnonzero(is_whole).tolist(),
    }
    if len(sizes) == 1:
        options["maxstd"] = np.inf  # pycma cannot cap the deviation of one variable
    return cma.CMAEvolutionStrategy(objective.x0, SPREAD, options | PATIENT | QUIET)


def _is_allowed(problem, x):
    matrix, rhs = problem.inequalities or (0, 0)
    return np.all(np.dot(matrix, x) <= rhs)


def _ask(strategy, problem):
    """A point that breaks a known inequality is drawn again, which costs no call."""
    points = strategy.ask()
    for index in range(len(points)):
        while not _is_allowed(problem, points[index]):
            (points[index],) = strategy.ask(1)
    return points


class _Lagrangian:
    """pycma's augmented Lagrangian, fed by one simulation for value and limits."""

    def __init__(self, objective):
        import cma

        self.objective = objective
        self.fitness = cma.ConstrainedFitnessAL(
            lambda _: self.value, lambda _: self.excess, logging=0, archives=False
        )

    def __call__(self, x, seeds):
        values, outputs = zip(
            *(self.objective.simulate(x, seed) for seed in seeds), strict=True
        )
        excesses = list(map(self.objective.problem.limits.excess, outputs))
        self.value, self.excess = np.mean(values), np.mean(excesses, axis=0).tolist()
        return self.fitness(x)


def _search(objective, samples):
    problem = objective.problem
    is_whole = np.broadcast_to(problem.integer, objective.x0.shape)
    strategy = _strategy(objective, is_whole)
    lagrangian = problem.limits and _Lagrangian(objective)
    # Noisy multipliers swing the mean from one side of a limit to the other.
    generations = objective.budget // (samples * strategy.popsize)
    kept = max(round(LAST_SHARE * generations), 1) if lagrangian else 1
    means = collections.deque(maxlen=kept)
    while not strategy.stop():
        points = _ask(strategy, problem)
        seeds = [objective.new_seed() for _ in range(samples)]
        if lagrangian:
            strategy.tell(points, [lagrangian(x, seeds) for x in points])
            lagrangian.fitness.update(strategy)
        else:
            values = [np.mean([objective(x, s) for s in seeds]) for x in points]
            strategy.tell(points, values)
        means.append(strategy.to_phenotype(strategy.mean))
        mean = np.mean(means, axis=0)
        answer = np.where(is_whole, np.round(mean), mean)
        if _is_allowed(problem, answer):
            objective.answer = answer


def with_samples(samples):
    """The peer whose generations share `samples` seeds among all their points."""

    @counted
    def solve(objective):
        with warnings.catch_warnings():
            # It warns of every redrawn point, and of every limit that is flat.
            warnings.filterwarnings("ignore", category=UserWarning, module=r"cma\.")
            _search(objective, samples)

    return solve
