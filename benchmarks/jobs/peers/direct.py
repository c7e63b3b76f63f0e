"""Direct search and model-based peers. None has a way to share random numbers."""

import numpy as np
import scipy.optimize

from benchmarks.jobs.peers.counted import counted

PLAUSIBLE_FACTOR = 3  # PyBADS is told that the answer is within this of the start


@counted
def nelder_mead(objective):
    """Its tolerances are off, so that it may use the whole budget."""
    options = {"adaptive": True, "xatol": 0, "fatol": 0, "maxfev": objective.budget}
    scipy.optimize.minimize(
        objective,
        objective.x0,
        method="Nelder-Mead",
        bounds=np.c_[objective.lower, objective.upper]
        if objective.is_bounded
        else None,
        options=options,
    )


@counted
def cobyla(objective):
    """With scipy's defaults, as Qiskit calls it. It stops when its radius is 1e-4."""
    objective.answer = scipy.optimize.minimize(
        objective, objective.x0, method="COBYLA", options={"maxiter": objective.budget}
    ).x


@counted
def cobyqa(objective):
    """For a box. Its first radius is a fifth of the box, and its last is tiny."""
    objective.answer = scipy.optimize.minimize(
        objective,
        objective.x0,
        method="COBYQA",
        bounds=np.c_[objective.lower, objective.upper],
        options={
            "maxfev": objective.budget,
            "initial_tr_radius": min(objective.upper - objective.lower) / 5,
            "final_tr_radius": 1e-12,
        },
    ).x


@counted
def cobyqa_in_units(objective):
    """With or without a box. Its first radius is half of each variable's size."""
    sizes = objective.sizes
    result = scipy.optimize.minimize(
        lambda z: objective(sizes * z),
        objective.x0 / sizes,
        method="COBYQA",
        bounds=np.c_[objective.lower / sizes, objective.upper / sizes],
        options={"maxfev": objective.budget, "initial_tr_radius": 0.5},
    )
    objective.answer = sizes * result.x


@counted
def bobyqa(objective):
    """In its mode for noise, and in units of the start's sizes."""
    import pybobyqa

    sizes = objective.sizes
    bounds = np.clip([objective.lower / sizes, objective.upper / sizes], -1e20, 1e20)
    result = pybobyqa.solve(
        lambda z: objective(sizes * z),
        objective.x0 / sizes,
        bounds=tuple(bounds),
        rhobeg=0.3,
        maxfun=objective.budget,
        objfun_has_noise=True,
        do_logging=False,
    )
    objective.answer = sizes * result.x


@counted
def bads(objective):
    """In its mode for noise, if there is any. A start is positive, or else in a box."""
    from pybads import BADS

    x0, lower, upper = objective.x0, objective.lower, objective.upper
    plausible = np.clip([x0 / PLAUSIBLE_FACTOR, x0 * PLAUSIBLE_FACTOR], lower, upper)
    if not (x0 > 0).all():
        plausible = lower + np.outer([0.1, 0.9], upper - lower)
    options = {"max_fun_evals": objective.budget, "random_seed": objective.seed}
    options |= {"uncertainty_handling": objective.noise != "none", "display": "off"}
    search = BADS(
        lambda x: objective(x.ravel()), x0, lower, upper, *plausible, options=options
    )
    objective.answer = search.optimize()["x"].ravel()
