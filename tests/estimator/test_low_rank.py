"""Low-rank probes give the values of dense ones, at the cost of a forward pass."""

import math

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params

import jzo
from jzo._core.layout import layout_of
from jzo._estimator.traced import Objective
from jzo._sampling.counter import root_key
from jzo._sampling.sampler import Sampler
from tests.estimator.models import MODELS, X, normal, plain, score
from tests.support import over, two_point


def drawn(layout, count, rank=1, key=0):
    sampler = Sampler("low_rank", batch=count, chunk_size=count, rank=rank)
    return sampler.fitted(layout.shapes).directions(jnp.asarray(root_key(key)), 0, 0)


def factored_and_dense(params, loss, rank):
    layout = layout_of(params)
    parts, fixed = layout.parts(params)
    objective = Objective(jzo.Problem(loss), fixed, layout)

    @jax.jit
    def both(parts):
        radii = [0.05 * layout.size**0.5] * len(parts)
        offsets = drawn(layout, 3, rank).scaled(radii, layout.dtype)
        x, vectors = layout.flatten(params)[0][None], offsets.vectors()
        dense = objective(jnp.concatenate([x + vectors, x - vectors]), None)
        return objective.around(parts, offsets, None).ravel(), dense

    return both(parts)


def largest_shape(jaxpr):
    shapes = [
        shape
        for equation in jaxpr.eqns
        for shape in [
            *(getattr(one.aval, "shape", ()) for one in equation.outvars),
            *map(largest_shape, jaxprs_in_params(equation.params)),
        ]
    ]
    return max(shapes, key=math.prod, default=())


@pytest.mark.slow
@over("model", MODELS)
def test_factored_values_equal_dense_ones_and_nothing_goes_dense(model):
    params, loss = model()
    factored, dense = factored_and_dense(params, loss, rank=1)
    assert np.ptp(dense) > 0.05
    np.testing.assert_allclose(factored, dense, atol=5e-5, rtol=1e-5)
    assert jzo.dense_uses(loss, params) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stacked", "rearranged", "equinox"])
def test_a_higher_rank_gives_the_dense_values_too(name):
    np.testing.assert_allclose(*factored_and_dense(*MODELS[name](), rank=2), atol=5e-5)


def test_a_use_that_cannot_stay_factored_is_right_and_is_named():
    def loss(p):
        coarse = p["b"].astype(jnp.float8_e4m3fn).astype(jnp.float32)
        used = X @ p["a"] @ jnp.sign(p["b"]) @ coarse @ (p["a"] @ p["b"])
        return score(used) + score(p["a"].reshape(4, 16))

    params = {"a": normal(8, 8), "b": normal(8, 8, seed=1)}
    np.testing.assert_allclose(*factored_and_dense(params, loss, 1), atol=1e-4)
    found = {(use.leaf, use.operation) for use in jzo.dense_uses(loss, params)}
    assert found == {
        ("b", "convert_element_type"),
        ("b", "sign"),
        ("a", "dot_general"),
        ("b", "dot_general"),
        ("a", "reshape"),
    }


def test_a_matrix_that_depends_on_the_probe_is_named():
    def loss(p):
        chosen = p["experts"][(X[0] @ p["w"])[:2].argmax()]
        return score(X @ (p["w"] * p["gain"]) @ chosen)

    params = {"w": normal(8, 8), "gain": normal(1), "experts": normal(2, 8, 8)}
    np.testing.assert_allclose(*factored_and_dense(params, loss, 1), atol=1e-4)
    assert {use.leaf for use in jzo.dense_uses(loss, params)} == {"w", "experts"}


def test_complex_and_empty_inputs_and_untaken_branches():
    def loss(w):
        w = eqx.error_if(w, X[0, 0] > 9, "not taken")
        h = jax.lax.platform_dependent(cpu=lambda: X @ w, default=lambda: 0 * X)
        return score(abs(jnp.fft.fft(h) @ w)) + (X[:0] @ w).sum()

    np.testing.assert_allclose(*factored_and_dense(normal(8, 8), loss, 1), atol=1e-4)


def test_a_cast_to_half_precision_stays_factored():
    def loss(w):
        return score((X.astype("bfloat16") @ w.astype("bfloat16")).astype("float32"))

    assert jzo.dense_uses(loss, normal(8, 8)) == []
    np.testing.assert_allclose(*factored_and_dense(normal(8, 8), loss, 1), atol=0.03)


@pytest.mark.parametrize("rank", [1, 2])
def test_the_directions_have_that_rank_and_are_isotropic(rank):
    layout = layout_of([jnp.zeros((5, 6)), jnp.zeros(3), jnp.zeros((2, 3, 7))])
    vectors = np.asarray(drawn(layout, 20_000, rank).vectors(), float)
    ranks = np.linalg.matrix_rank(vectors[:50, :30].reshape(-1, 5, 6), tol=1e-5)
    assert ranks.max() == rank
    second_moment = layout.size * vectors.T @ vectors / len(vectors)
    np.testing.assert_allclose(second_moment, np.eye(layout.size), atol=0.035)


@pytest.mark.slow
def test_the_estimate_is_unbiased_on_a_quadratic(optimised):
    def loss(p):
        return jnp.sum((X @ p["w"] + p["b"][None] - 1) ** 2)

    params = {"w": normal(8, 6), "b": normal(6)}
    options = {"smoothing": 3.0, "batch_size": 1024, "directions": "low_rank"}
    estimate = jzo.value_and_grad(loss, **options)
    found = jax.jit(jax.vmap(estimate, (None, 0)))(params, jnp.arange(200))[1]
    for name, exact in jax.grad(loss)(params).items():
        error = found[name].std(0) / 200**0.5
        assert (abs(found[name].mean(0) - exact) < 4 * error).all()
        assert error.max() < 0.02 * abs(exact).max()


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [None, 1, 4])
def test_the_estimate_is_the_formula_for_any_chunk(chunk_size, strict):
    params, loss = plain()
    layout, options = layout_of(params), {"smoothing": 0.5, "batch_size": 6}
    estimate = jzo.value_and_grad(
        loss, directions="low_rank", chunk_size=chunk_size, **options
    )
    found = layout.flatten(jax.jit(estimate, static_argnums=1)(params, 0)[1])[0]
    flat = jax.jit(lambda x: loss(layout.unflatten(x, ())))
    x, vectors = layout.flatten(params)[0], drawn(layout, 6).vectors()
    expected = two_point(lambda x, _: flat(x), x, 0.5, vectors, [None] * 6)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def regression(p):
    return ((X @ p["w"] + p["b"] - 1) ** 2).mean()


START = {"w": normal(8, 6), "b": normal(6)}


@pytest.mark.slow
@over(
    "solver",
    {
        "vrg_zo": jzo.vrg_zo(0.3, 0.1, 16, directions="low_rank"),
        "vrsqn_zo": jzo.vrsqn_zo(0.3, 0.1, 16, directions=jzo.low_rank(2)),
        "gfm_plus": jzo.baselines.gfm_plus(
            0.3, 0.1, 8, reset_batch_size=16, period=3, directions="low_rank"
        ),
    },
)
def test_a_black_box_takes_the_steps_of_the_factored_run(solver):
    options = {"key": 0, "solver": solver, "max_iters": 20, "scale": {"w": 0.7}}
    factored = jzo.minimize(regression, START, **options)
    dense = jzo.minimize(jzo.blackbox(jax.jit(regression)), START, **options)
    chex.assert_trees_all_close(factored.state.x, dense.state.x, atol=1e-3)
    assert regression(factored.state.x) < factored.initial_fun / 5


@pytest.mark.parametrize(
    "options",
    [
        {"scale": {"w": 1 + abs(np.asarray(START["w"]))}},
        {"constraint": jzo.box(-0.3, 0.3), "keep_feasible": True},
    ],
    ids=["uneven scale", "projected probes"],
)
def test_probes_that_are_not_of_low_rank_go_dense(options):
    solver = jzo.vrg_zo(0.1, 0.5, 8, directions="low_rank")
    options = options | {"key": 0, "solver": solver, "max_iters": 3}
    dense = jzo.minimize(jzo.blackbox(jax.jit(regression)), START, **options)
    found = jzo.minimize(regression, START, **options)
    chex.assert_trees_all_close(found.x, dense.x, atol=1e-4)


def test_a_shared_sample_serves_the_whole_batch():
    seeds = []
    fun = jzo.blackbox(lambda p, seed: seeds.append(seed) or p["w"].sum())
    solver = jzo.vrg_zo(0.1, 0.1, 100, directions="low_rank", share_sample=True)
    jzo.minimize(fun, START, key=0, solver=solver, max_iters=2)
    assert (len(set(seeds[:200])), len(set(seeds[:400]))) == (1, 2)


WIDE = [normal(8, 256), normal(256, 256), normal(256, 2)]


def network(weights, shift=0.0):
    h = X + shift
    for w in weights:
        h = jnp.tanh(h @ w)
    return ((h - 0.5) ** 2).mean()


@pytest.mark.parametrize("door", ["zo_gradient", "as_optax", "auto"])
def test_no_array_holds_a_matrix_for_each_probe(door):
    low_rank = {"directions": "low_rank"}
    optimiser = {
        "zo_gradient": jzo.zo_gradient(0.1, 16, key=0, **low_rank),
        "as_optax": jzo.as_optax(jzo.vrg_zo(0.1, 0.1, 16, **low_rank), key=0),
        "auto": jzo.as_optax(jzo.auto(), key=0),
    }[door]

    def step(weights):
        state = optimiser.init(weights)
        return optimiser.update(None, state, weights, value_fn=network)[0]

    n = layout_of(WIDE).size
    assert math.prod(largest_shape(jax.make_jaxpr(step)(WIDE).jaxpr)) <= 2 * n


def test_memory_grows_with_the_activations_and_not_with_the_weights(optimised):
    def scratch(batch):
        estimate = jzo.value_and_grad(
            network, smoothing=0.1, batch_size=batch, directions="low_rank"
        )
        program = jax.jit(lambda weights: estimate(weights, 0)).lower(WIDE).compile()
        return program.memory_analysis().temp_size_in_bytes

    activations = 2 * len(X) * 256 * 4  # of one layer, for one pair
    assert (scratch(512) - scratch(256)) / 256 < 8 * activations < WIDE[1].nbytes / 4


@pytest.mark.slow
def test_auto_trains_a_wide_network_on_low_rank_probes(optimised):
    def sample(key):
        return 0.1 * jax.random.normal(key, X.shape)

    for options in {}, {"sample": sample}:
        result = jzo.minimize(network, WIDE, key=0, max_evals=3000, **options)
        assert result.state.sampler.is_low_rank
        assert result.success
        assert result.fun < result.initial_fun / 20


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True, reason="the two paths differ, for a cause not yet found"
)
def test_auto_gives_a_black_box_the_same_low_rank_probes():
    options = {"key": 0, "max_iters": 3, "solver": jzo.auto(3, chunk_size=2)}
    factored = jzo.minimize(network, WIDE, **options)
    dense = jzo.minimize(jzo.blackbox(jax.jit(network)), WIDE, **options)
    assert dense.num_evals == factored.num_evals
    assert dense.fun == pytest.approx(float(factored.fun), rel=1e-3)
    assert dense.fun < dense.initial_fun


def test_it_trains_in_an_optax_chain_without_jit():
    estimator = jzo.zo_gradient(0.1, 32, key=0, directions="low_rank")
    optimiser, params = optax.chain(estimator, optax.sgd(0.7)), START
    state = optimiser.init(params)
    for _ in range(8):
        updates, state = optimiser.update(None, state, params, value_fn=regression)
        params = optax.apply_updates(params, updates)
    assert regression(params) < regression(START) / 5


def test_bad_ranks_are_explained():
    with pytest.raises(ValueError, match="rank must be a whole number"):
        jzo.low_rank(0)
    with pytest.raises(ValueError, match="'low_rank'"):
        jzo.vrg_zo(0.1, 0.1, 8, directions="lowrank")
