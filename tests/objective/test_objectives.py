"""Objectives that break optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from tests.support import SOLVERS, each_solver, q

X0 = np.array([0.9, -1.0], np.float32)


def faulty(x, key, failures, wall, noise, weight):
    fails, other = jax.random.split(key)
    value = weight * q(x) + noise * jax.random.normal(other)
    value = jnp.where(x[0] > wall, jnp.inf, value)
    return jnp.where(jax.random.uniform(fails) < failures, jnp.nan, value)


def solve(solver, x0=X0, key=0, failures=0.0, wall=np.inf, noise=0.0, weight=1.0):
    args = failures, wall, noise, weight
    return jzo.minimize(faulty, x0, key=key, args=args, solver=solver, max_evals=10_000)


@each_solver
@pytest.mark.parametrize(
    "fault", [{"failures": 0.1}, {"wall": 1.0, "x0": np.float32([0.995, -1])}]
)
def test_pairs_that_are_not_finite_are_dropped_and_counted(solver, fault):
    result = solve(solver, **fault)
    assert result.success
    assert result.num_dropped > 0
    if "failures" in fault:
        assert result.num_dropped / (result.num_evals / 2) == pytest.approx(
            0.1, abs=0.03
        )
    np.testing.assert_allclose(result.x, 0.3, atol=1e-3)


@each_solver
def test_an_objective_that_is_always_nan_fails_early(solver):
    result = solve(solver, failures=1.0)
    assert (result.success, result.status) == (False, jzo.Status.NOT_FINITE)
    assert result.num_evals < 1000
    assert "NaN" in result.message
    np.testing.assert_array_equal(result.x, X0)


@pytest.mark.parametrize("make", [jzo.vrg_zo, jzo.vrsqn_zo])
@pytest.mark.parametrize("rate", [2.5, 10.0, 1e30])
def test_divergence_is_reported(make, rate):
    result = solve(make(rate, 0.01, 8))
    assert (result.success, result.status) == (False, jzo.Status.DIVERGED)
    assert "learning_rate" in result.message
    assert np.isfinite(result.x).all()


@each_solver
def test_a_constant_leaves_the_start_alone(solver):
    result = solve(solver, weight=0.0)
    assert result.success
    np.testing.assert_array_equal(result.x, X0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.state))


@each_solver
def test_a_start_on_the_bound_that_holds_it(solver):
    options = {"constraint": jzo.box(0, 1), "solver": solver, "max_evals": 3000}
    result = jzo.minimize(lambda x: x[0], [0.0, 0.5], key=0, **options)
    assert result.success
    assert result.x[0] == pytest.approx(0, abs=1e-3)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.state))


@each_solver
def test_the_final_value_is_an_honest_estimate(solver):
    results = [solve(solver, key=key, noise=1.0) for key in range(40)]
    scores = [(one.fun - q(one.x)) / one.fun_stderr for one in results]
    assert all(one.success for one in results)
    assert abs(np.mean(scores)) < 0.5
    assert 0.7 < np.std(scores) < 1.3
    assert all(one.num_evals - one.state.num_evals <= 100 for one in results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "value"),
    [
        (lambda x: q(x).reshape(1), 0),
        (lambda x: q(x).reshape(1, 1), 0),
        (lambda x: 3, 3),
        (lambda x: (x > 5).sum(), 0),
        (lambda x: x[0] < 5, 1),
    ],
)
def test_whatever_holds_one_real_number_is_a_scalar(fun, value):
    result = jzo.minimize(fun, X0, key=0, solver=SOLVERS["vrg_zo"], max_iters=100)
    assert result.fun.shape == ()
    assert result.fun == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    "wrap", [lambda fun: fun, jzo.blackbox], ids=["jax", "blackbox"]
)
@pytest.mark.parametrize(
    ("fun", "named"),
    [
        (lambda x: np.ones(3) * x[0], r"shape \(3,\)"),
        (lambda x: (x[0], x[1]), "tuple"),
        (lambda x: None, "None"),
        (lambda x: x[0] * 1j, "complex"),
        (lambda x: "1.5", "str"),
    ],
)
def test_any_other_value_is_named_in_an_error(wrap, fun, named):
    with pytest.raises(TypeError, match=f"one real number.*{named}"):
        jzo.minimize(wrap(fun), X0, key=0, max_evals=100)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sin(x).sum(),
        lambda x: x[0] if x[0] > 0 else 0.0,
        lambda x: float(x[0]),
    ],
)
def test_an_objective_that_jax_cannot_trace_is_sent_to_blackbox(fun):
    with pytest.raises(TypeError, match=r"jzo\.blackbox"):
        jzo.minimize(fun, X0, key=0, max_evals=100)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda *both: 0.0, {}, "Cannot tell"),
        (lambda x, a, b: 0.0, {}, r"fun\(x\) or fun\(x, xi\)"),
        (lambda x: 0.0, {"data": np.ones(3)}, "since sample or data"),
        (lambda x, xi: 0.0, {"data": (np.ones(3), np.ones(4))}, "leading axis"),
        (lambda x, xi: 0.0, {"data": np.ones(3), "sample": abs}, "not both"),
        (3.0, {}, "must be a function"),
    ],
)
def test_a_signature_that_does_not_fit_is_explained(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jzo.minimize(fun, X0, key=0, max_evals=100, **options)


@pytest.mark.slow
def test_sample_data_and_args_reach_the_objective():
    def fun(x, xi, shift, label, power=2):
        assert label == "text"
        return (x - xi - shift) ** power

    options = {"key": 0, "args": (10.0, "text"), "max_evals": 20_000}
    drawn = jzo.minimize(fun, 0.0, sample=jax.random.uniform, **options)
    picked = jzo.minimize(fun, 0.0, data=np.array([0.0, 0.0, 3.0]), **options)
    assert (drawn.x, picked.x) == pytest.approx((10.5, 11), abs=0.1)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jzo.blackbox])
def test_a_seed_that_would_not_arrive_is_pointed_out(wrap):
    with pytest.raises(TypeError, match="seed or key as `target`"):
        jzo.Problem(wrap(lambda x, target, seed: 0), args=(2,))
    with pytest.raises(TypeError, match="comes second"):
        jzo.Problem(wrap(lambda x, *, seed: 0))
    with pytest.warns(UserWarning, match="`seed` has a default"):
        jzo.Problem(wrap(lambda x, seed=None: 0))
    # Each of these gets what its names say.
    jzo.Problem(wrap(lambda x, target, seed: 0), args=(2, 7))
    jzo.Problem(wrap(lambda x, noise_seed, seed: 0), args=(7,))
    jzo.Problem(wrap(lambda x, seed=0: 0), args=(7,))


def test_forgotten_args_are_pointed_out():
    with pytest.raises(TypeError, match="gets a random key"):
        jzo.minimize(lambda x, target: q(x - target), X0, key=0, max_evals=100)


def test_a_black_box_that_would_take_its_seed_for_data_is_pointed_out():
    def misfit(x, target):
        return q(x - target)

    with pytest.warns(UserWarning, match=r"`target` will get a random seed.*args="):
        jzo.Problem(jzo.blackbox(misfit))
    with pytest.raises(TypeError, match=r"seeded=False.*args="):
        jzo.Problem(jzo.blackbox(misfit, seeded=False))
    # Warnings are errors here, so these give none.
    jzo.Problem(jzo.blackbox(misfit, seeded=True))
    jzo.Problem(jzo.blackbox(misfit), args=(1,))
    jzo.Problem(jzo.blackbox(misfit), data=np.ones(3))
    jzo.Problem(jzo.blackbox(lambda x, random_state: 0))
    jzo.Problem(jzo.blackbox(lambda *both: 0, seeded=True))


def test_numpy_randomness_is_not_frozen_into_the_program():
    rng, options = np.random.default_rng(0), {"key": 0, "max_evals": 100}
    for fun, sample in [
        (lambda x: q(x) + rng.normal(), None),
        (lambda x: q(x + rng.normal(size=2)), None),
        (lambda x, xi: q(x + xi), lambda key: rng.normal(size=2)),
    ]:
        with pytest.raises(TypeError, match=r"np\.random.*jzo\.blackbox"):
            jzo.minimize(fun, X0, sample=sample, **options)

    def seeded(x):
        return q(x - np.random.default_rng(0).uniform(size=2))

    assert jzo.minimize(seeded, X0, solver=SOLVERS["vrg_zo"], **options).success


def test_a_run_that_never_moved_says_so():
    def message(offset):
        options = {"key": 0, "solver": SOLVERS["vrg_zo"], "max_iters": 3}
        return jzo.minimize(lambda x: q(x) + offset, X0, **options).message

    assert "lost in float32" in message(1e9)
    assert message(0) == "Reached max_iters."


def test_a_numpy_array_in_args_can_be_indexed_by_a_sample():
    result = jzo.minimize(
        lambda x, rows, table: ((x - table[rows]) ** 2).mean(),
        0.0,
        key=0,
        sample=lambda key: jax.random.randint(key, (8,), 0, 5),
        args=(np.arange(5.0),),
        solver=SOLVERS["vrg_zo"],
        max_iters=100,
    )
    assert result.x == pytest.approx(2, abs=0.2)
