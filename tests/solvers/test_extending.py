"""One's own solver and directions, and optax's optimisers as solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jzo
from examples.own_solver import HeavyBall, sparse
from tests.support import ROOT, bumpy, q

X0 = np.array([1.0, -1.0, 0.5], np.float32)


def test_the_example_is_short_and_uses_public_names_alone():
    text = (ROOT / "examples" / "own_solver.py").read_text()
    assert len(text.splitlines()) < 60
    assert "jzo._" not in text


def test_an_own_solver_gets_black_boxes_and_sweeps():
    options = {"max_iters": 100, "constraint": jzo.box(0, [0.2, 1, 1])}
    solver = HeavyBall(0.1)
    result = jzo.minimize(jzo.blackbox(q), X0, key=0, solver=solver, **options)
    np.testing.assert_allclose(result.x, [0.2, 0.3, 0.3], atol=0.06)
    settings = {"learning_rate": [1e-4, 0.1]}
    runs = jzo.sweep(q, X0, solver=HeavyBall, settings=settings, seeds=1, **options)
    np.testing.assert_allclose(runs.x[1, 0], result.x, atol=1e-3)
    assert repr(solver) == "HeavyBall(learning_rate=0.1, momentum=0.5, smoothing=0.01)"


def test_an_own_solver_gets_a_mesh():
    options = {"key": 0, "solver": HeavyBall(0.1), "max_iters": 10}
    split = jzo.minimize(q, X0, mesh=jax.make_mesh((4,), ("batch",)), **options)
    np.testing.assert_allclose(split.x, jzo.minimize(q, X0, **options).x, atol=1e-3)


def test_own_directions_are_unbiased_and_are_read_at_every_call():
    options = {"smoothing": 0.1, "batch_size": 4096}
    found = jzo.value_and_grad(q, directions=sparse, **options)(X0, 0)[1]
    np.testing.assert_allclose(found, 2 * (X0 - 0.3), atol=0.15)

    axis = np.zeros(3, np.float32)
    solver = jzo.vrg_zo(0.1, 0.1, 2, directions=lambda key, n: axis)
    for moved in 0, 2:
        axis[:] = 5 * np.eye(3)[moved]
        x = jzo.minimize(q, X0, key=0, solver=solver, max_iters=1).x
        assert np.flatnonzero(x != X0).tolist() == [moved]


def test_mistakes_in_an_own_solver_or_direction_are_explained():
    solver = jzo.vrg_zo(0.1, 0.1, 2, directions=lambda key, n: jnp.ones((n, 1)))
    with pytest.raises(TypeError, match="must return a vector"):
        jzo.minimize(q, X0, key=0, solver=solver, max_iters=1)
    with pytest.raises(TypeError, match=r"optax\.adam\(0\.01\)"):
        jzo.from_optax(optax.adam, 0.1, 2)


def test_from_optax_takes_the_steps_of_an_optax_chain():
    x0 = {"w": jnp.asarray(X0), "b": jnp.ones(2), "name": "model"}
    mask = {"w": True, "b": False, "name": None}
    adam = optax.adamw(0.1, weight_decay=0.5, mask=mask)

    def loss(p):
        return bumpy(p["w"]) + q(p["b"])

    solver = jzo.from_optax(adam, 0.1, 4)
    found = jzo.minimize(loss, x0, key=0, solver=solver, max_iters=10).x
    chain = optax.chain(jzo.zo_gradient(0.1, 4, key=0), adam)
    params = x0 | {"name": None}
    state = chain.init(params)
    update = jax.jit(lambda state, p: chain.update(None, state, p, value_fn=loss))
    for _ in range(10):
        updates, state = update(state, params)
        params = optax.apply_updates(params, updates)
    for name in "wb":
        np.testing.assert_allclose(found[name], params[name], atol=1e-4)


def test_from_optax_reads_its_optimiser_at_every_call():
    rates = [0.0]
    solver = jzo.from_optax(optax.sgd(lambda k: rates[0]), 0.1, 4)
    assert (jzo.minimize(q, X0, key=0, solver=solver, max_iters=2).x == X0).all()
    rates[0] = 0.1
    assert (jzo.minimize(q, X0, key=0, solver=solver, max_iters=2).x != X0).all()
