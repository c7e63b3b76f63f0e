"""Peers for limits and residuals. One call of the simulator gives all its outputs.

In a box they work in the unit cube, by the logarithm of any variable whose range
spans two decades. Without noise the answer is the best feasible point that they met.
"""

import functools
import warnings

import numpy as np
import scipy.optimize

from benchmarks.jobs.job import SHORTENED
from benchmarks.jobs.peers.counted import counted

LOGARITHMIC_RATIO = 99
RADIUS = 0.2  # the first trust region, in the cube
PENALTY = 1  # of CMA-ES: the rise of the value's logarithm for a unit of excess


class Cube:
    """The problem in the cube's coordinates. A repeated point costs no call."""

    def __init__(self, objective):
        self.objective = objective
        lower, upper = objective.lower, objective.upper
        self.is_log = (lower > 0) & (upper > LOGARITHMIC_RATIO * lower)
        self.origin = self._warp(lower)
        self.span = self._warp(upper) - self.origin
        self.z0 = (self._warp(objective.x0) - self.origin) / self.span
        self.bounds = scipy.optimize.Bounds(0 * self.z0, 0 * self.z0 + 1)
        self._simulate = functools.cache(lambda z: objective.simulate(self.point(z)))

    def _warp(self, x):
        return np.where(self.is_log, np.log(x), x)

    def point(self, z):
        x = self.origin + self.span * z
        x = np.where(self.is_log, np.exp(x), x)
        return x.clip(self.objective.lower, self.objective.upper)

    def outputs(self, z):
        return self._simulate(tuple(z))

    def _measure(self, z):
        return self.objective.problem.measure(self.outputs(z))

    def value(self, z):
        """Relative to the start's."""
        return self._measure(z)[0] / (abs(self._measure(self.z0)[0]) or 1)

    def excess(self, z):
        return self._measure(z)[1]


def _minimize(objective, method, **options):
    cube, limits = Cube(objective), []
    if objective.problem.limits:
        limits = scipy.optimize.NonlinearConstraint(cube.excess, -np.inf, 0)
    if method == "SLSQP":  # in this form its differences share the value's points
        limits = {"type": "ineq", "fun": lambda z: -cube.excess(z)}
    scipy.optimize.minimize(
        cube.value,
        cube.z0,
        method=method,
        bounds=cube.bounds,
        constraints=limits,
        options=options,
    )


@counted
def slsqp(objective):
    _minimize(objective, "SLSQP", maxiter=objective.budget, ftol=1e-12, eps=1e-6)


@counted
def cobyqa(objective):
    radii = {"initial_tr_radius": RADIUS, "final_tr_radius": 1e-9}
    _minimize(objective, "COBYQA", maxfev=objective.budget, **radii)


def _finite(objective):
    return lambda x: np.nan_to_num(objective.simulate(x), nan=1e50).clip(-1e50, 1e50)


@counted
def dfo_ls(objective):
    """With its defaults, in its mode for noise if there is any."""
    import dfols

    options = {"maxfun": objective.budget, "rhoend": 1e-10, "do_logging": False}
    if objective.is_bounded:
        cube = Cube(objective)
        bounds = cube.bounds.lb, cube.bounds.ub
        dfols.solve(cube.outputs, cube.z0, bounds=bounds, **options)
    else:
        options["objfun_has_noise"] = objective.noise != "none"
        objective.answer = dfols.solve(_finite(objective), objective.x0, **options).x


@counted
def least_squares(objective):
    """Its differences are wider on a simulator, and far wider under noise."""
    solve = functools.partial(
        scipy.optimize.least_squares, ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    if objective.is_bounded:  # its differences are relative, so the cube is moved off 0
        cube = Cube(objective)
        solve(lambda z: cube.outputs(z - 1), cube.z0 + 1, bounds=(1, 2), diff_step=1e-4)
    else:
        solve(
            _finite(objective),
            objective.x0,
            diff_step=None if objective.noise == "none" else 0.05,
            callback=lambda x: setattr(objective, "answer", x.copy()),
        )


@counted
def optuna_gp(objective):
    """It begins with the start, and models the logarithm of a positive value."""
    import optuna

    cube = Cube(objective)
    names = list(map(str, range(len(cube.z0))))

    def value(trial):
        z = [trial.suggest_float(name, 0, 1) for name in names]
        for index, excess in enumerate(cube.excess(z)):
            trial.set_constraint(str(index), excess)
        return np.log(cube.value(z))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        sampler = optuna.samplers.GPSampler(
            seed=objective.seed, deterministic_objective=True
        )
        study = optuna.create_study(sampler=sampler)
        study.enqueue_trial(dict(zip(names, cube.z0, strict=True)))
        study.optimize(value, min(objective.budget, SHORTENED["Optuna GP"]))


@counted
def cma_with_margin(objective):
    """For whole numbers and a positive value, with a penalty on the limits."""
    import cmaes

    def penalised(x):
        value, excess = objective.problem.measure(objective.simulate(x))
        return np.log(value) + PENALTY * np.log1p(excess.clip(0).sum())

    strategy = cmaes.CMAwM(
        objective.x0.copy(),
        RADIUS * max(objective.upper - objective.lower),
        bounds=np.c_[objective.lower, objective.upper],
        steps=np.ones(len(objective.x0)),
        seed=objective.seed,
    )
    while True:
        pairs = [strategy.ask() for _ in range(strategy.population_size)]
        strategy.tell([(raw, penalised(x)) for x, raw in pairs])
