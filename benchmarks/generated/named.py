"""Four JAX objectives of the paper's own class: one row at a time, or a rare cost.

The data come with scikit-learn: the diabetes study of Efron, Hastie, Johnstone and
Tibshirani, and the breast cancer diagnoses of Wolberg, Street and Mangasarian.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.jobs.job import Job, Problem

SEEDS = range(5)
PEERS = ("vrg_zo",)


def on_rows(loss, data, x0, unit):
    data = jax.tree.map(jnp.asarray, data)
    score = jax.jit(lambda x: jax.vmap(loss, (None, 0))(x, data).mean())
    return Problem(loss, lambda _: x0.copy(), score, unit=unit, in_jax=True, data=data)


def quantile_regression(level=0.95):
    from sklearn.datasets import load_diabetes

    def loss(x, row):
        residual = row[1] - row[0] @ x[1:] - x[0]
        return jnp.maximum(level * residual, (level - 1) * residual)

    features, targets = load_diabetes(return_X_y=True)
    x0 = np.r_[150.0, np.zeros(features.shape[1])]
    return on_rows(loss, (features / features.std(0), targets), x0, unit=30.0)


def ramp_loss():
    """The loss of examples/demo.py, with no box or bias."""
    from sklearn.datasets import load_breast_cancer

    def loss(x, row):
        ramp = jnp.clip(1 - row[1] * (row[0] @ x), 0, 2)
        return ramp + 0.005 * jnp.minimum(abs(x), 0.5).sum()

    features, labels = load_breast_cancer(return_X_y=True)
    data = (features - features.mean(0)) / features.std(0), 2.0 * labels - 1
    return on_rows(loss, data, np.zeros(features.shape[1]), unit=0.3)


def capped_neuron(n=30, rows=2000):
    """One tanh unit under a capped loss. A tenth of its targets are outliers."""

    def loss(x, row):
        return jnp.minimum(abs(jnp.tanh(row[0] @ x) - row[1]), 1.5)

    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, n))
    noise = np.where(rng.random(rows) < 0.1, 3, 0.05) * rng.normal(size=rows)
    targets = np.tanh(features @ rng.normal(0, 0.3, n)) + noise
    return on_rows(loss, (features, targets), np.zeros(n), unit=0.3)


def rare_costs(chance=0.02):
    def cost(x, is_hit):
        return 0.1 * x @ x + 100 * (is_hit * jnp.maximum(3 - x, 0)).sum()

    return Problem(
        lambda x, key: cost(x, jax.random.uniform(key, x.shape) < chance),
        start=lambda _: np.full(4, 4.0),
        score=lambda x: cost(x, chance),
        unit=1.0,
        in_jax=True,
    )


JOBS = [
    Job("quantile-regression", quantile_regression, (20_000,), PEERS),
    Job("ramp-loss", ramp_loss, (20_000,), PEERS),
    Job("capped-neuron", capped_neuron, (20_000,), PEERS),
    Job("rare-costs", rare_costs, (3100,), PEERS),
]
