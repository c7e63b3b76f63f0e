"""An autoencoder with integer weights, on mini-batches. The score is held-out error.

The images are the handwritten digits of Alpaydin and Kaynak, from scikit-learn.
"""

import functools

import jax
import jax.numpy as jnp

from benchmarks.jobs import layers
from benchmarks.jobs.job import Job, Problem
from benchmarks.jobs.networks import PEERS, ROWS


def to_four_bits(weights):
    """Rounds to the 15 levels that span the largest weight of the array."""
    step = jnp.maximum(abs(weights).max(), 1e-12) / 7
    return step * jnp.round(weights / step)


def squared_error(network, images):
    network = [layer | {"w": to_four_bits(layer["w"])} for layer in network]
    decoded = jax.nn.sigmoid(layers.forward(network, images, jnp.tanh))
    return jnp.mean((decoded - images) ** 2)


def autoencoder():
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    parts = train_test_split(load_digits().data / 16, test_size=0.25, random_state=0)
    train, test = map(jnp.asarray, parts)

    def batch_loss(network, key):
        rows = jax.random.randint(key, (ROWS,), 0, len(train))
        return squared_error(network, train[rows])

    start = functools.partial(layers.initial, (64, 12, 64))
    score = jax.jit(lambda network: squared_error(network, test))
    return Problem(batch_loss, start, score, in_jax=True)


JOBS = [Job("four-bit-autoencoder", autoencoder, (20_000,), PEERS)]
