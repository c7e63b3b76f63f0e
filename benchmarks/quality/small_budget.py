"""`auto` against CMA-ES on the noisy nonsmooth cases, at 100n evaluations."""

import itertools

import jax

import jzo
from benchmarks import timing
from benchmarks.quality import cases, large_set, run_jzo, run_peers

EVALS_PER_VARIABLE, SIZES = 100, (10, 50, 200)
# CMA-ES does not plan by its budget, so a mark of its long run serves.
MARK = cases.NUM_MARKS * EVALS_PER_VARIABLE // cases.EVALS_PER_VARIABLE - 1


def gap(case):
    options = run_jzo.arguments(case, large_set.FUNCTIONS)
    options["max_evals"] = EVALS_PER_VARIABLE * case.n
    with jax.enable_x64(True):
        x = jax.device_get(jzo.minimize(key=case.seed, **options).x)
    return cases.relative_gap(*cases.build(case, large_set.FUNCTIONS), x[None])[0]


def main():
    peers, noises = run_peers.stored(), [one for one in cases.NOISES if one != "none"]
    figures = {}
    for n in SIZES:
        grid = itertools.product(large_set.FUNCTIONS, [n], noises, (False, True), [0])
        chosen = list(itertools.starmap(cases.Case, grid))
        wins = sum(gap(case) < peers["CMA-ES", case][MARK] for case in chosen)
        figures[f"n = {n}"] = f"{wins} of {len(chosen)}"
    print(timing.table(["", *figures], [["below CMA-ES", *figures.values()]]))
    timing.store("small_budget", figures)


if __name__ == "__main__":
    main()
