"""Objectives, solvers and references that several test files use."""

import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jzo
from examples.own_solver import HeavyBall
from jzo._sampling.counter import root_key
from jzo._sampling.sampler import Sampler

ROOT = pathlib.Path(__file__).parents[1]

SOLVERS = {
    "vrg_zo": jzo.vrg_zo(0.1, 0.01, 8),
    "vrsqn_zo": jzo.vrsqn_zo(0.3, 0.01, 8, max_step=0.5),
    "auto": jzo.auto(),
}
OWN = {"own": HeavyBall(0.1)}
EVERY_SOLVER = (
    SOLVERS
    | OWN
    | {
        "surrogate": jzo.surrogate(),
        "from_optax": jzo.from_optax(optax.adam(0.1), 0.01, 8),
        "gfm": jzo.baselines.gfm(0.05, 0.01, 2),
        "gfm_plus": jzo.baselines.gfm_plus(
            0.05, 0.01, 4, reset_batch_size=12, period=3
        ),
        "kornowski_shamir": jzo.baselines.kornowski_shamir(
            0.01, 0.01, 2, max_step=0.05, window=4
        ),
    }
)


def slowly(*values, **options):
    """A case of `parametrize` that `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def over(name, table, slow=()):
    """Parametrises by a dict, of which `slow` names the keys to mark."""
    assert set(slow) <= set(table)
    cases = [
        (slowly if key in slow else pytest.param)(value, id=key)
        for key, value in table.items()
    ]
    return pytest.mark.parametrize(name, cases)


# Each solver compiles anew, and the default takes longest unless `fun` is a black box.
each_solver = over("solver", SOLVERS, slow=["vrsqn_zo", "auto"])
every_solver = over("solver", EVERY_SOLVER, slow=EVERY_SOLVER.keys() - {"vrg_zo"})


def q(x):
    return sum(((leaf - 0.3) ** 2).sum() for leaf in jax.tree.leaves(x))


def bumpy(x):
    """Not quadratic, so that a wrong direction or radius changes the iterates."""
    return ((x - 0.3) ** 2).sum() + 0.1 * (x**4).sum() + 0.2 * x[0] * x[-1]


def noisy(x, key):
    return bumpy(x + 0.1 * jax.random.normal(key, x.shape, jnp.float32))


def directions(key, k, count, n, kind="sphere"):
    """The directions of iteration k, as a run with this key draws them."""
    sampler = Sampler(kind, batch=count, chunk_size=max(count, 2)).fitted(((n,),))
    drawn = sampler.directions(jnp.asarray(root_key(key)), k, 0)
    return np.asarray(drawn.vectors(), float)


def two_point(fun, x, smoothing, vectors, samples):
    """The estimator as the paper prints it, one pair at a time."""
    terms = [
        len(x)
        / (2 * smoothing)
        * (fun(x + smoothing * v, xi) - fun(x - smoothing * v, xi))
        * v
        for v, xi in zip(vectors, samples, strict=True)
    ]
    return np.mean(terms, 0)


def damped_pair(s, y, delta):
    """ȳ, ν and whether the pair was damped, as in Algorithm 2."""
    denominator = s @ y + delta * s @ s
    nu = max(y @ y / denominator, delta) if denominator > 0 else delta
    damped = s @ y < 0.25 * nu * s @ s
    phi = 0.75 * nu * s @ s / (nu * s @ s - s @ y) if damped else 1
    return phi * y + (1 - phi) * nu * s, nu, damped


def dense_inverse_hessian(pairs, nu, n):
    matrix = np.eye(n) / nu
    for s, y in pairs:
        left = np.eye(n) - np.outer(s, y) / (s @ y)
        matrix = left @ matrix @ left.T + np.outer(s, s) / (s @ y)
    return matrix


def start_python(*arguments, **options):
    """A fresh interpreter that can import `tests`."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, **pipes, **options)


def output_of(process, timeout=300):
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
