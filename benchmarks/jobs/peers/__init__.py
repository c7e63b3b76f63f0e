"""The peers by name, each a function `(problem, budget, seed) -> answer`."""

import functools

from benchmarks.jobs.peers import astro_df, cma_es, direct, evolution, spsa

PEERS = {
    "ASTRO-DF": astro_df.astro_df,
    "CMA-ES": cma_es.plain,
    "COBYLA": direct.cobyla,
    "COBYQA": direct.cobyqa,
    "IPOP-CMA-ES": cma_es.increasing_population,
    "LRA-CMA-ES": cma_es.learning_rate_adaptation,
    "Nelder-Mead": direct.nelder_mead,
    "Py-BOBYQA": direct.bobyqa,
    "PyBADS": direct.bads,
    "SPSA": spsa.spsa,
} | {
    name: functools.partial(evolution.evolve, name)
    for name in ("Sep_CMA_ES", "PGPE", "Open_ES")
}
LARGEST_BUDGET = {"PyBADS": 500}  # it fits a Gaussian process at every step


def can_run(name, budget):
    return budget <= LARGEST_BUDGET.get(name, budget)
