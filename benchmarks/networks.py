"""What an evaluation of a network costs, beside plain batched inference."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jzo
from benchmarks import timing

PAIRS, INPUTS, CLASSES = 256, 64, 10
SIGMA, LEARNING_RATE = 0.01, 1e-3
CASES = list(itertools.product([288, 1024], [1, 16]))  # (hidden units, rows in a ξ)
INFERENCE = "inference"

_rng = np.random.default_rng(0)
IMAGES = jnp.asarray(_rng.standard_normal((1024, INPUTS)), np.float32)
LABELS = jnp.asarray(_rng.integers(CLASSES, size=1024))


def initial(width):
    sizes = itertools.pairwise([INPUTS, width, width, CLASSES])
    return [
        (jnp.asarray(_rng.normal(0, a**-0.5, (a, b)), np.float32), jnp.zeros(b))
        for a, b in sizes
    ]


def loss(network, rows):
    h = IMAGES[rows]
    for w, b in network[:-1]:
        h = jnp.sign(h @ w + b)
    logits = h @ network[-1][0] + network[-1][1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, LABELS[rows]).mean()


def sample(rows, key):
    return jax.random.randint(key, (rows,), 0, len(IMAGES))


def count(network):
    return optax.tree.size(network)


def _repeated(step, state, steps):
    """A function that takes `steps` steps in one program, and their evaluations."""

    @jax.jit
    def run(state):
        keys = jax.random.split(jax.random.key(0), steps)
        return jax.lax.scan(lambda state, key: (step(state, key), None), state, keys)[0]

    return functools.partial(run, state), 2 * PAIRS * steps


def inference(network, draw, steps):
    """As many forward passes as a step has evaluations, all with the same weights."""

    def step(state, key):
        network, total = state
        xi = jax.vmap(draw)(jax.random.split(key, 2 * PAIRS))
        return network, total + jax.vmap(loss, (None, 0))(network, xi).sum()

    return _repeated(step, (network, 0.0), steps)


def zo_gradient(directions, network, draw, steps):
    smoothing = SIGMA * count(network) ** 0.5
    estimator = jzo.zo_gradient(
        smoothing, PAIRS, key=0, directions=directions, sample=draw
    )
    optimiser = optax.chain(estimator, optax.sgd(LEARNING_RATE))

    def step(carry, _):
        network, state = carry
        updates, state = optimiser.update(None, state, network, value_fn=loss)
        return optax.apply_updates(network, updates), state

    return _repeated(step, (network, optimiser.init(network)), steps)


def minimize(network, draw, steps):
    smoothing = SIGMA * count(network) ** 0.5
    solver = jzo.vrg_zo(LEARNING_RATE, smoothing, PAIRS, directions="low_rank")
    options = {"key": 0, "sample": draw, "solver": solver, "max_iters": steps}
    return lambda: jzo.minimize(loss, network, **options).x, 2 * PAIRS * steps


def open_es(network, draw, steps):
    """Antithetic sampling, and no ranking: the cheapest form of it."""
    from evosax.algorithms import Open_ES
    from evosax.core.fitness_shaping import identity_fitness_shaping_fn

    strategy = Open_ES(
        population_size=2 * PAIRS,
        solution=network,
        optimizer=optax.sgd(LEARNING_RATE),
        std_schedule=optax.constant_schedule(SIGMA),
        fitness_shaping_fn=identity_fitness_shaping_fn,
    )
    params = strategy.default_params

    def step(state, key):
        ask_key, sample_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        xi = jax.vmap(draw)(jax.random.split(sample_key, PAIRS))
        values = jax.vmap(loss)(points, jnp.tile(xi, (2, 1)))
        return strategy.tell(key, points, values, state, params)[0]

    return _repeated(step, strategy.init(jax.random.key(0), network, params), steps)


# name: (contender, whether it copies the weights for each probe)
CONTENDERS = {
    INFERENCE: (inference, False),
    "zo_gradient, low_rank": (functools.partial(zo_gradient, "low_rank"), False),
    "minimize, low_rank": (minimize, False),
    "zo_gradient, sign_flip": (functools.partial(zo_gradient, "sign_flip"), True),
    "evosax Open_ES": (open_es, True),
}


def microseconds(width, rows, contenders=CONTENDERS):
    """For each evaluation. A slower contender takes fewer steps."""
    network, draw = initial(width), functools.partial(sample, rows)
    runs = {
        name: make(network, draw, max(int(5e7 / count(network) / cost), 1))
        for name, (make, is_dense) in contenders.items()
        for cost in [100 if is_dense else rows**0.75]
    }
    times = timing.interleaved({name: run for name, (run, _) in runs.items()}, 7)
    return {name: 1e6 * times[name] / evals for name, (_, evals) in runs.items()}


def main():
    figures = {
        f"{count(initial(width)):,} weights, {rows} in ξ": microseconds(width, rows)
        for width, rows in CASES
    }
    rows = [
        [name]
        + [
            f"{one[name]:,.1f} ({one[name] / one[INFERENCE]:.2f})"
            for one in figures.values()
        ]
        for name in CONTENDERS
    ]
    print(timing.table(["µs an evaluation (multiple of inference)", *figures], rows))
    timing.store("networks", figures)


if __name__ == "__main__":
    main()
