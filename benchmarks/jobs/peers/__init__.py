"""The peers by name, each a function `(problem, budget, seed) -> answer`."""

import functools

from benchmarks.jobs.peers import (
    astro_df,
    cma_es,
    constrained_cma_es,
    direct,
    evolution,
    modelling,
    simopt_solvers,
    spsa,
)

PEERS = {
    "ASTRO-DF": astro_df.astro_df,
    "ASTRO-DF with gradients": functools.partial(
        simopt_solvers.astro_df, use_gradients=True
    ),
    "ASTRO-DF, unscaled": functools.partial(
        simopt_solvers.astro_df, use_gradients=False
    ),
    "CMA-ES": cma_es.plain,
    "CMA-ES with margin": modelling.cma_with_margin,
    "COBYLA": direct.cobyla,
    "COBYQA": direct.cobyqa,
    "COBYQA, scaled": modelling.cobyqa,
    "DASSO": simopt_solvers.dasso,
    "DFO-LS": modelling.dfo_ls,
    "FCSA": simopt_solvers.fcsa,
    "IPOP-CMA-ES": cma_es.increasing_population,
    "least_squares": modelling.least_squares,
    "LRA-CMA-ES": cma_es.learning_rate_adaptation,
    "Nelder-Mead": direct.nelder_mead,
    "Optuna GP": modelling.optuna_gp,
    "Py-BOBYQA": direct.bobyqa,
    "PyBADS": direct.bads,
    "pycma": constrained_cma_es.with_samples(1),
    "pycma ×10": constrained_cma_es.with_samples(10),
    "pycma ×40": constrained_cma_es.with_samples(40),
    "random search": simopt_solvers.random_search,
    "SLSQP": modelling.slsqp,
    "SPSA": spsa.spsa,
} | {
    name: functools.partial(evolution.evolve, name)
    for name in ("Sep_CMA_ES", "PGPE", "Open_ES")
}
LARGEST_BUDGET = {"PyBADS": 500}  # it fits a Gaussian process at every step
SMALLEST_BUDGET = {"pycma ×10": 1000, "pycma ×40": 10_000}  # for enough generations


def can_run(name, budget):
    return SMALLEST_BUDGET.get(name, 0) <= budget <= LARGEST_BUDGET.get(name, budget)
