"""The library passes JAX's optional checks, so a user who runs with them can use it.

A check fails while tracing, so most of these tests compile nothing.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jzo
from tests.support import EVERY_SOLVER, over

pytestmark = pytest.mark.usefixtures("strict")
X0, ROWS = np.float32([1, -1, 0.5]), np.full((4, 3), 0.25, np.float32)
VRG = EVERY_SOLVER["vrg_zo"]


def noisy(x, key):
    return ((x - 0.25 + jax.random.normal(key, x.shape, x.dtype) / 100) ** 2).sum()


def by_row(x, row):
    return ((x - row) ** 2).sum()


def traced_run(solver, fun=noisy, x0=X0, **options):
    options = {"key": 0, "solver": solver, "max_evals": 4000, "tol": 1e-3} | options
    return jax.eval_shape(lambda: jzo.minimize(fun, x0, **options).x)


# optax's adam fails these checks by itself.
@over("solver", EVERY_SOLVER | {"from_optax": jzo.from_optax(optax.sgd(0.1), 0.1, 8)})
@pytest.mark.parametrize("in_x64", [False, True], ids=["x32", "x64"])
def test_every_solver(solver, in_x64):
    # Under x64, x0 stays narrow, so that every wide default would show.
    with jax.enable_x64(in_x64):
        found = traced_run(solver, constraint=jzo.box(0, 1), scale=[1, 2, 3])
    assert found.dtype == np.float32


@pytest.mark.parametrize("in_x64", [False, True], ids=["x32", "x64"])
def test_auto_from_its_model_to_descent(in_x64):
    with jax.enable_x64(in_x64):
        assert traced_run(jzo.auto(), max_evals=600).dtype == np.float32


schedules = jzo.schedules
OPTIONS = {
    "sign_flip": {"directions": "sign_flip", "batch_size": 70},
    "rademacher": {"directions": "rademacher", "batch_size": 70},
    "frames": {"directions": "orthogonal", "share_sample": True, "output": "random"},
    "gaussian": {"directions": "gaussian", "chunk_size": 1, "output": "average"},
    "redrawn signs": {"directions": "sign_flip", "chunk_size": 1},
    "chunks": {"directions": "sign_flip", "batch_size": 70, "chunk_size": 32},
    "chunked frames": {"directions": "orthogonal", "batch_size": 9, "chunk_size": 4},
    "norm_test": {"batch_size": schedules.norm_test(), "output": "average"},
    "schedules": {
        "learning_rate": schedules.inverse_decay(0.1, 0.1),
        "smoothing": lambda k: 0.1 / (1 + jnp.asarray(k, float)),
        "batch_size": schedules.linear_batch(2, 0.5),
        "output": "random",
    },
}


@over("options", OPTIONS)
def test_every_option(x64, options):
    defaults = {"learning_rate": 0.1, "smoothing": 0.1, "batch_size": 8}
    traced_run(jzo.vrg_zo(**defaults | options), x0=np.zeros(1100))


@pytest.mark.parametrize("in_x64", [False, True], ids=["x32", "x64"])
def test_every_set(in_x64):
    region = jzo.intersection(
        jzo.l2_ball(2.0),
        jzo.l1_ball(3.0),
        jzo.simplex(),
        jzo.halfspace(1.0, 2.0),
        jzo.affine([1.0, -1.0, 0.0], 0.0),
        lambda x: jnp.maximum(x, 0),
    )
    for scale in None, [1, 2, 3]:
        options = {"constraint": region, "keep_feasible": True, "scale": scale}
        with jax.enable_x64(in_x64):
            traced_run(VRG, by_row, data=ROWS, **options)


def test_blocks_and_meshes():
    with jax.debug_key_reuse(False):  # which draws no blocks
        traced_run(EVERY_SOLVER["vrsqn_zo"])
    traced_run(VRG, mesh=jax.make_mesh((4,), ("batch",)))


def test_a_key_that_the_objective_holds_may_serve_every_probe():
    key = jax.random.key(0)
    traced_run(VRG, lambda x: noisy(x, key))
    traced_run(VRG, noisy, args=(key,))
    estimate = jzo.value_and_grad(lambda x: noisy(x, key), smoothing=0.1, batch_size=4)
    jax.eval_shape(estimate, X0, 0)


def test_an_objective_that_reuses_its_key_is_still_caught():
    with pytest.raises(jax.errors.KeyReuseError):
        traced_run(VRG, lambda x, key: noisy(x, key) + noisy(x, key))


def test_the_optax_doors():
    params = {"w": X0, "half": jnp.ones(2, jnp.bfloat16)}

    def step(optimiser, grads):
        def loss(params):
            return params["w"].sum() + params["half"].astype(np.float32).sum()

        return optimiser.update(grads, optimiser.init(params), params, value_fn=loss)

    for optimiser, grads in [
        (optax.chain(jzo.zo_gradient(0.1, 4, key=0), optax.identity()), None),
        (jzo.as_optax(EVERY_SOLVER["vrsqn_zo"], key=0, constraint=jzo.box(0, 1)), None),
        (jzo.scale_by_damped_lbfgs(), params),
    ]:
        jax.eval_shape(functools.partial(step, optimiser, grads))


def ask_and_tell(**options):
    run = jzo.AskTell(X0, **options)
    while not run.done:
        ask = run.ask()
        run.tell(ask, [by_row(x, 0.25) for x in ask.points])
    return run.result()


RUNS = {
    "minimize": lambda **options: jzo.minimize(noisy, X0, **options),
    "blackbox": lambda **options: jzo.minimize(
        jzo.blackbox(by_row), X0, data=ROWS, **options
    ),
    "seeded blackbox": lambda **options: jzo.minimize(
        jzo.blackbox(lambda x, seed: by_row(x, 0.25)), X0.astype(float), **options
    ),
    "ask and tell": ask_and_tell,
}


@over("run", RUNS)
def test_a_whole_run_with_implicit_transfers_refused(run):
    with jax.transfer_guard("disallow"):
        result = run(key=0, solver=VRG, max_iters=60)
        assert "success=True" in repr(result)
        x = jax.device_get(result.x)
    np.testing.assert_allclose(x, 0.25, atol=0.02)


@pytest.mark.slow
def test_the_other_front_ends_with_implicit_transfers_refused():
    x0 = {"a": jnp.asarray(X0), "b": jnp.ones(())}
    problem = jzo.Problem(lambda x, key: noisy(x["a"], key))
    options = {"settings": {"rate": [0.1, 0.2]}, "seeds": 1, "max_iters": 60}
    with jax.transfer_guard("disallow"):
        moved = VRG.update(problem, VRG.init(problem, x0, 0))[0].x
        inside = jzo.box(0, 1)(x0)
        found = jzo.stationarity(by_row, X0, key=0, smoothing=0.1, data=ROWS)
        runs = jzo.sweep(
            noisy, X0, solver=lambda rate: jzo.vrg_zo(rate, 0.1, 8), **options
        )
    assert by_row(moved["a"], 0.25) < by_row(X0, 0.25)
    assert inside["a"].tolist() == [1, 0, 0.5]
    assert found.residual == pytest.approx(2 * by_row(X0, 0.25) ** 0.5, rel=0.05)
    np.testing.assert_allclose(runs.x, 0.25, atol=0.02)
