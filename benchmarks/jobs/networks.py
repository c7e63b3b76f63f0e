"""Networks with no useful gradient, on mini-batches. The score is held-out accuracy.

The data come with scikit-learn: the handwritten digits of Alpaydin and Kaynak, and the
Wisconsin breast cancer diagnoses of Wolberg, Street and Mangasarian.
"""

import functools

import jax
import jax.numpy as jnp
import optax

from benchmarks.jobs import layers
from benchmarks.jobs.job import Job, Problem

BUDGETS = 20_000, 200_000
PEERS = "Sep_CMA_ES", "PGPE", "Open_ES"
ROWS = 64  # of a mini-batch


def classifier(features, labels, sizes, activation, loss, held_out):
    from sklearn.model_selection import train_test_split

    train, test, train_labels, test_labels = train_test_split(
        features, labels, test_size=held_out, random_state=0, stratify=labels
    )
    train, test = (jnp.asarray(part - train.mean(0)) for part in (train, test))
    train_labels = jnp.asarray(train_labels)

    def batch_loss(network, key):
        rows = jax.random.randint(key, (ROWS,), 0, len(train))
        logits = layers.forward(network, train[rows], activation)
        return loss(logits, train_labels[rows]).mean()

    def accuracy(network):
        logits = layers.forward(network, test, activation)
        return (logits.argmax(1) == test_labels).mean()

    start = functools.partial(layers.initial, sizes)
    return Problem(batch_loss, start, jax.jit(accuracy), maximise=True, in_jax=True)


def sign_digits(hidden=80):
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    loss = optax.softmax_cross_entropy_with_integer_labels
    return classifier(
        images / 16, labels, (64, hidden, 10), jnp.sign, loss, held_out=0.25
    )


def zero_one_cancer():
    from sklearn.datasets import load_breast_cancer

    def is_wrong(logits, labels):
        return logits.argmax(1) != labels

    features, labels = load_breast_cancer(return_X_y=True)
    features /= features.std(0)
    # There are only 569 rows, and fewer than half would make a coarse score.
    return classifier(
        features, labels, (30, 32, 2), jax.nn.relu, is_wrong, held_out=0.5
    )


JOBS = [
    Job("sign-digits", sign_digits, BUDGETS, PEERS),
    Job("zero-one-cancer", zero_one_cancer, BUDGETS, PEERS),
]
