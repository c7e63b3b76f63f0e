"""What holds for every solver, however it is run."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jzo
from tests.support import OWN, SOLVERS, every_solver, noisy, over, q

X0, BOX = np.array([1.0, -1.0, 0.5], np.float32), jzo.box(-2, [2, 0.1, 2])


def solve(solver, key=0, **options):
    options = {"constraint": BOX, "max_iters": 12} | options
    return jzo.minimize(noisy, X0, key=key, solver=solver, **options)


@pytest.mark.slow
@over("solver", SOLVERS | OWN, slow=["vrsqn_zo", "auto"])
def test_minimize_is_the_same_under_jit_and_vmap(solver):
    expected = solve(solver, 1)
    jitted = jax.jit(lambda key: solve(solver, key))(1)
    mapped = jax.vmap(lambda key: solve(solver, key))(jnp.arange(3))
    for found in jitted, jax.tree.map(lambda leaf: leaf[1], mapped):
        np.testing.assert_allclose(found.x, expected.x, atol=1e-3)
        np.testing.assert_allclose(found.fun, expected.fun, atol=1e-3)
        assert found.status == jzo.Status.MAX_ITERS
    assert not np.allclose(mapped.x[0], mapped.x[1], atol=1e-3)
    assert mapped.message == ["Reached max_iters."] * 3


@pytest.mark.slow
class TestUpdate(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_python_loop_follows_minimize(self):
        problem = jzo.Problem(noisy, constraint=BOX)
        for solver in (SOLVERS | OWN).values():
            update = self.variant(solver.update)
            state = first = solver.init(problem, X0, 0, max_iters=12)
            for _ in range(12):
                state, _ = update(problem, state)
            chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
            np.testing.assert_allclose(state.x, solve(solver).state.x, atol=1e-3)
            np.testing.assert_array_equal(first.x, X0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda **more: jzo.vrg_zo(0.1, 0.1, jzo.schedules.linear_batch(5, 1), **more),
        lambda **more: jzo.vrsqn_zo(0.3, 0.1, 7, directions="orthogonal", **more),
        jzo.auto,
    ],
    ids=["vrg_zo", "vrsqn_zo", "auto"],
)
def test_the_chunk_size_changes_nothing(make):
    expected = solve(make())
    for size in (1, 2) if make().name == "vrg_zo" else (2,):
        found = solve(make(chunk_size=size))
        np.testing.assert_allclose(found.x, expected.x, atol=1e-3)
        assert found.num_evals == expected.num_evals


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "n"), [("sign_flip", 100), ("rademacher", 1100)])
def test_signs_drawn_ahead_are_those_of_a_python_loop(kind, n):
    def fun(x, key):
        return abs(x - jax.random.uniform(key)).mean()

    with jax.enable_x64(True):
        solver, x0 = jzo.vrg_zo(1.0, 0.1, 200, directions=kind), np.linspace(-1, 1, n)
        problem, update = jzo.Problem(fun), jax.jit(solver.update)
        state = solver.init(problem, x0, 0)
        assert 1 < state.sampler.fitted(((n,),)).block_length(1) < 20
        for _ in range(20):
            state, _ = update(problem, state)
        found = jzo.minimize(fun, x0, key=0, solver=solver, max_iters=20)
        np.testing.assert_allclose(found.state.x, state.x, atol=1e-6)


def test_a_growing_batch_is_traced_once():
    problem, solver = jzo.Problem(q), jzo.vrg_zo(0.1, 0.1, lambda k: 5 + 40 * k)
    update = jax.jit(chex.assert_max_traces(solver.update, n=1))
    state = solver.init(problem, X0, 0)
    for _ in range(10):
        state, info = update(problem, state)
    assert (info.batch_size, state.num_evals) == (365, 2 * (50 + 40 * 45))


@pytest.mark.slow
def test_the_three_outputs():
    def final(key, output):  # x_k = −Σγ_j, with γ_j = j + 1
        solver = jzo.vrg_zo(optax.linear_schedule(1, 101, 100), 0.5, 1, output=output)
        return jzo.minimize(lambda x: x, 0.0, key=key, solver=solver, max_iters=7).x

    window, weights = np.array([-10, -15, -21]), np.array([5, 6, 7]) / 18
    assert final(0, "last") == pytest.approx(-28, rel=1e-5)
    assert final(0, "average") == pytest.approx(window @ weights, rel=1e-5)
    drawn = jax.vmap(lambda key: final(key, "random"))(jnp.arange(18_000)).round()
    counts = (drawn[:, None] == window).sum(0)
    assert counts.sum() == 18_000
    assert scipy.stats.chisquare(counts, 18_000 * weights).pvalue > 1e-3


@pytest.mark.slow
def test_gfm_draws_its_output_uniformly():
    solver = jzo.baselines.gfm(1.0, 0.5)
    drawn = jax.vmap(
        lambda key: (
            jzo.minimize(lambda x: -x, 0.0, key=key, solver=solver, max_iters=5).x
        )
    )(jnp.arange(5000))
    counts = np.bincount(np.rint(drawn).astype(int))
    assert len(counts) == 5
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


def test_the_norm_test_grows_the_batch_only_for_noise():
    def run(noise):
        def fun(x, key, noise):
            return q(x + noise * jax.random.normal(key, x.shape))

        solver = jzo.vrg_zo(0.2, 0.01, jzo.schedules.norm_test(16))
        options = {"solver": solver, "max_evals": 2e5, "max_iters": 25}
        return jzo.minimize(fun, X0, key=0, args=(noise,), **options)

    assert run(0.0).history.batch_size.max() == 16
    result = run(1.0)
    assert result.history.batch_size.max() > 500
    assert (np.diff(result.history.batch_size) >= 0).all()
    assert q(result.x) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        jzo.vrg_zo(optax.linear_schedule(1, 0, 5000), 0.01, 990),
        jzo.vrsqn_zo(
            optax.linear_schedule(3, 0, 5000), 0.01, 990, min_curvature=3, max_step=0.3
        ),
    ],
    ids=["vrg_zo", "vrsqn_zo"],
)
@pytest.mark.usefixtures("optimised")
def test_l1_logistic_regression_comes_within_a_percent_of_scikit_learn(solver):
    features, labels = load_breast_cancer(return_X_y=True)
    features, labels = (features - features.mean(0)) / features.std(0), 2.0 * labels - 1

    def loss(x, rows):
        margins = rows[1] * (rows[0] @ x[:-1] + x[-1])
        return jnp.logaddexp(0, -margins).mean() + 0.01 * abs(x[:-1]).sum()

    options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-6, "max_iter": 20_000}
    model = LogisticRegression(C=100 / len(labels), random_state=0, **options)
    model.fit(features, labels)
    data = features, labels
    least = loss(np.append(model.coef_, model.intercept_), data)
    result = jzo.minimize(
        loss, np.zeros(31), key=0, data=data, solver=solver, max_iters=5000
    )
    assert 0.9999 * least < loss(result.x, data) < 1.01 * least


@every_solver
def test_the_loop_lowers_for_accelerators(solver):
    run = jax.jit(lambda key: solve(solver, key, max_iters=None, max_evals=1e4))
    text = jax.export.export(run, platforms=["cuda", "tpu"])(0).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\S*callback|xla_cpu|[<x]f64>", text)
    dots = re.findall(r"stablehlo\.dot_general.*", text)
    assert dots
    assert all("precision = [HIGHEST, HIGHEST]" in dot for dot in dots)
