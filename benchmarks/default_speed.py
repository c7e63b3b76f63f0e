"""The time that `auto` adds to a cheap objective, beside evosax's Sep_CMA_ES.

Both make the same evaluations, with a sample for each iteration or generation.
"""

import statistics

import jax
import jax.numpy as jnp

import jzo
from benchmarks import timing

SIZES, MEMBERS, COLD_RUNS = (10, 100, 250, 2000), 32, 3


def kinked(x, key):
    return abs(x - 1 - jax.random.normal(key) / 10).sum()


def evaluations(n):
    return 20_000_000 // (n + 50)


def with_jzo(n):
    x0 = jnp.zeros(n)
    return lambda: jzo.minimize(kinked, x0, key=0, max_evals=evaluations(n)).x


def with_evosax(n):
    from evosax.algorithms import Sep_CMA_ES

    x0 = jnp.zeros(n)
    strategy = Sep_CMA_ES(population_size=MEMBERS, solution=x0)
    params = strategy.default_params

    def generation(state, key):
        ask, sample, tell = jax.random.split(key, 3)
        members, state = strategy.ask(ask, state, params)
        values = jax.vmap(kinked, (0, None))(members, sample)
        return strategy.tell(tell, members, values, state, params)[0], None

    @jax.jit
    def run(key):
        keys = jax.random.split(key, evaluations(n) // MEMBERS)
        return jax.lax.scan(generation, strategy.init(key, x0, params), keys)[0].mean

    key = jax.random.key(0)
    return lambda: run(key)


CONTENDERS = {"auto": with_jzo, "Sep_CMA_ES": with_evosax}


def compile_seconds(name, n):
    """The first call less the second."""
    jax.config.update("jax_enable_compilation_cache", False)
    timing.start_compiler()
    run = CONTENDERS[name](n)
    return timing.seconds(run) - timing.seconds(run)


def measured(n):
    warm = timing.interleaved({name: make(n) for name, make in CONTENDERS.items()}, 5)
    cold = [
        {name: timing.in_fresh_process(compile_seconds, name, n) for name in CONTENDERS}
        for _ in range(COLD_RUNS)
    ]
    return {
        "µs an evaluation": [1e6 * warm[name] / evaluations(n) for name in CONTENDERS],
        "seconds to compile": [
            statistics.median(run[name] for run in cold) for name in CONTENDERS
        ],
    }


def main():
    figures = {n: measured(n) for n in SIZES}
    cell = "{0:.2g} and {1:.2g}: {2:.2g}×".format
    rows = [
        [
            f"{n:,}",
            *(cell(ours, theirs, ours / theirs) for ours, theirs in row.values()),
        ]
        for n, row in figures.items()
    ]
    print(timing.table(["n", *figures[SIZES[0]]], rows))
    timing.store("default_speed", {"contenders": list(CONTENDERS), "n": figures})


if __name__ == "__main__":
    main()
