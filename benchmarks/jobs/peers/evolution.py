"""evosax's strategies, compiled with the job. A generation shares one sample.

Unlike jzo they are tuned to each job: a run with a seed of its own, at each deviation
of a small grid, picks the one with the best score. Those runs are not charged.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

POPULATION = 32
DEVIATIONS = 0.03, 0.1, 0.3, 1.0
RATE = 0.3  # adam's first step, as a share of the deviation; it falls along a cosine
TUNING_SEED, LONGEST_TUNING = 1000, 20_000


def _strategy(name, x0, deviation, generations):
    from evosax import algorithms

    options = {}
    if name != "Sep_CMA_ES":
        options["optimizer"] = optax.adam(
            lambda step: (
                RATE * deviation * jnp.cos(jnp.pi / 2 * step / generations) ** 2
            )
        )
    if name == "Open_ES":
        options["std_schedule"] = lambda _: deviation
    with jax.ensure_compile_time_eval():  # its constructor needs concrete sizes
        strategy = getattr(algorithms, name)(POPULATION, jnp.zeros(x0.shape), **options)
        params = strategy.default_params
    return strategy, params if name == "Open_ES" else params.replace(std_init=deviation)


@functools.cache
def _compiled(name, fun):
    @jax.jit
    def run(start, key, deviation, generations):
        x0, unravel = ravel_pytree(start)
        strategy, params = _strategy(name, x0, deviation, generations)

        def generation(index, state):
            ask, sample, tell = jax.random.split(jax.random.fold_in(key, index), 3)
            points, state = strategy.ask(ask, state, params)
            values = jax.vmap(lambda x: fun(unravel(x), sample))(points)
            return strategy.tell(tell, points, values, state, params)[0]

        state = strategy.init(key, x0, params)
        return unravel(jax.lax.fori_loop(0, generations, generation, state).mean)

    return run


def _run(name, problem, budget, seed, deviation):
    run = _compiled(name, problem.fun)
    return run(
        problem.start(seed), jax.random.key(seed), deviation, budget // POPULATION
    )


@functools.cache
def _tuned_deviation(name, problem, budget):
    def score(deviation):
        return float(problem.score(_run(name, problem, budget, TUNING_SEED, deviation)))

    return (max if problem.maximise else min)(DEVIATIONS, key=score)


def evolve(name, problem, budget, seed):
    deviation = _tuned_deviation(name, problem, min(budget, LONGEST_TUNING))
    return _run(name, problem, budget, seed, deviation)
