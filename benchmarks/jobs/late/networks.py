"""A spiking classifier and a ranker, on mini-batches. Scores are on held-out data.

The wines are those of Forina and others, from scikit-learn. The queries are simulated.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.jobs import layers
from benchmarks.jobs.job import Job, Problem
from benchmarks.jobs.networks import PEERS

BUDGETS = (20_000,)


def spike_logits(network, features, steps=6, leak=0.8):
    """Leaky neurons integrate a steady current and fire. Their rates are read out."""
    hidden, readout = network
    current = features @ hidden["w"] + hidden["b"]
    voltage = count = 0.0
    for _ in range(steps):
        voltage = leak * voltage + current
        count += voltage > 1
        voltage = jnp.where(voltage > 1, 0, voltage)
    return count / steps @ readout["w"] + readout["b"]


def spiking_wine(rows=16):
    """The score is cross-entropy, because so few wines make accuracy coarse."""
    from sklearn.datasets import load_wine

    features, labels = map(jnp.asarray, load_wine(return_X_y=True))
    train, test = jnp.arange(len(labels)).reshape(-1, 2).T
    features = (features - features[train].mean(0)) / features[train].std(0)

    def loss(network, wines):
        logits = spike_logits(network, features[wines])
        targets = optax.smooth_labels(jax.nn.one_hot(labels[wines], 3), 0.05)
        return optax.softmax_cross_entropy(logits, targets).mean()

    def batch_loss(network, key):
        return loss(network, jax.random.choice(key, train, (rows,)))

    start = functools.partial(layers.initial, (13, 64, 3))
    score = jax.jit(lambda network: loss(network, test))
    return Problem(batch_loss, start, score, in_jax=True)


def ranker(queries=2000, documents=12, features=40, batch=4):
    """Trained directly on normalised discounted cumulative gain, which is stepwise."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((queries, documents, features))
    merit = x @ (rng.standard_normal(features) / np.arange(1, features + 1) ** 0.5)
    merit += x[..., 0] * x[..., 1] - abs(x[..., 2]) + rng.normal(0, 0.5, merit.shape)
    gains = 2.0 ** np.digitize(merit, np.quantile(merit, [0.5, 0.75, 0.9, 0.97])) - 1
    ideal = -np.sort(-gains) @ (1 / np.log2(2 + np.arange(documents)))
    x, gains = jnp.asarray(x), jnp.asarray(gains / np.maximum(ideal, 1)[:, None])
    train, test = jnp.arange(queries).reshape(2, -1)
    is_earlier = np.tri(documents, k=-1, dtype=bool)  # breaks ties

    def gain(network, asked):
        scores = layers.forward(network, x[asked], jax.nn.relu)
        others = scores.swapaxes(1, 2)
        ranks = jnp.where(is_earlier, others >= scores, others > scores).sum(2)
        return (gains[asked] / jnp.log2(2 + ranks)).sum(1).mean()

    def batch_loss(network, key):
        return 1 - gain(network, jax.random.choice(key, train, (batch,)))

    start = functools.partial(layers.initial, (features, 32, 1))
    score = jax.jit(lambda network: gain(network, test))
    return Problem(batch_loss, start, score, maximise=True, in_jax=True)


JOBS = [
    Job("spiking-wine", spiking_wine, BUDGETS, PEERS),
    Job("ranker", ranker, BUDGETS, PEERS),
]
