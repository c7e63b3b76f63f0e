import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training import train_state

import jzo
from tests import support
from tests.support import bumpy, each_solver, q

PARAMS = {"w": jnp.array([1.0, -1.0]), "b": jnp.array(2.0)}
INPUTS = np.random.default_rng(0).standard_normal((64, 3)).astype(np.float32)
TARGETS = INPUTS @ np.float32([[1], [-1], [0.5]])


def estimator(**options):
    return jzo.zo_gradient(0.01, 32, key=0, **options)


def train(optimiser, params, loss, steps, given=None):
    def step(carry, _):
        updates, state = optimiser.update(given, carry[1], carry[0], value_fn=loss)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[1]


@each_solver
def test_as_optax_takes_the_steps_of_minimize(solver):
    x0, options = jnp.array([1.0, -1.0, 0.5]), {"key": 0, "max_iters": 8}
    options |= {"constraint": jzo.box(-2, [2, 0.1, 2])}
    found = train(jzo.as_optax(solver, **options), x0, bumpy, 8, jnp.zeros(3))[-1]
    expected = jzo.minimize(bumpy, x0, solver=solver, **options).state.x
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize(("lower", "upper"), [(1e-8, 10), (0.1, 0.7), (-5.12, 5.12)])
def test_parameters_land_exactly_inside_a_box(lower, upper, dtype):
    region = jzo.box(lower, upper)
    optimiser = jzo.as_optax(jzo.vrg_zo(0.3, 1.0, 4), key=0, constraint=region)
    start = jax.random.uniform(jax.random.key(0), (2000,), minval=-12, maxval=12)
    path = np.asarray(train(optimiser, start.astype(dtype), jnp.sum, 20), float)
    assert lower <= path.min() < lower + 0.05
    assert upper - 0.05 < path.max() <= upper


@pytest.mark.slow
@pytest.mark.parametrize(
    "after",
    [
        optax.adam(0.05),
        optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(0.1)),
        optax.MultiSteps(optax.sgd(0.2), 3).gradient_transformation(),
        optax.apply_if_finite(optax.sgd(0.1), 2),
        optax.partition({1: optax.sgd(0.1), 2: optax.adam(0.05)}, {"w": 1, "b": 2}),
    ],
    ids=["adam", "clipping", "MultiSteps", "apply_if_finite", "partition"],
)
def test_the_estimator_works_before_any_wrapper(after):
    path = train(optax.chain(estimator(), after), PARAMS, q, 200)
    assert q(jax.tree.map(lambda leaf: leaf[-1], path)) < 1e-3


@pytest.mark.parametrize(
    "first",
    [estimator(), jzo.as_optax(jzo.vrg_zo(0.1, 0.1, 4), key=0)],
    ids=["gradient", "solver"],
)
@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda one: optax.masked(one, {"w": True, "b": False}), "inside optax.masked"),
        (
            lambda one: optax.chain(optax.add_decayed_weights(0.1), one),
            "nonzero updates",
        ),
        (lambda one: optax.chain(optax.GradientTransformation(*one)), "needs the loss"),
    ],
)
def test_a_wrong_position_is_explained(first, wrap, message):
    optimiser = wrap(first)
    with pytest.raises((ValueError, TypeError), match=message):
        state = optimiser.init(PARAMS)
        optimiser.update(optax.tree.zeros_like(PARAMS), state, PARAMS, value_fn=q)


def test_the_estimator_counts_the_dropped_pairs_of_all_its_steps():
    optimiser = estimator()
    state = optimiser.init(PARAMS)
    for loss in lambda x: jnp.nan * q(x), q:
        updates, state = optimiser.update(None, state, PARAMS, value_fn=loss)
        assert state.num_dropped == 32
        assert np.isfinite(state.value) == updates["w"].any() == (loss is q)


def test_missing_arguments_are_explained():
    state = estimator().init(PARAMS)
    with pytest.raises(ValueError, match="pass params"):
        estimator().update(None, state, value_fn=q)
    with pytest.raises(TypeError, match="batch"):
        estimator().update(None, state, PARAMS, value_fn=lambda params, batch: 0.0)


def test_frozen_leaves_are_not_probed_moved_or_counted():
    def loss(params):
        return q(params["b"]) + jnp.where(
            (params["w"] == PARAMS["w"]).all(), 0, jnp.nan
        )

    one = jzo.zo_gradient(0.1, 1, key=0, frozen={"w": True})
    gradient, _ = one.update(None, one.init(PARAMS), PARAMS, value_fn=loss)
    chex.assert_trees_all_close(gradient, {"w": jnp.zeros(2), "b": 3.4}, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sphere", "rademacher", "sign_flip", "gaussian"])
def test_one_direction_at_a_time_is_the_same_estimate(kind):
    def fun(x):
        return jnp.sin(x["large"]).sum() + q(x["small"])

    x = {"large": jnp.zeros(70_000), "small": jnp.ones((2, 3))}
    options = {"smoothing": 30.0, "batch_size": 3, "directions": kind}
    whole, frugal = (
        jax.jit(jzo.value_and_grad(fun, chunk_size=size, **options))(x, 0)[1]
        for size in (None, 1)
    )
    chex.assert_trees_all_close(frugal, whole, rtol=1e-3, atol=1e-2)


def test_value_and_grad_is_the_estimator_with_jaxs_conventions():
    def fun(x, shift, *, weight):
        return weight * bumpy(x - shift), {"seen": x}

    x = np.float32([1, -1, 0.5])
    estimate = jzo.value_and_grad(fun, smoothing=0.3, batch_size=6, has_aux=True)
    (value, aux), gradient = estimate(x, 4, 0.5, weight=2.0)
    vectors = support.directions(4, 0, 6, 3)
    expected = support.two_point(
        lambda x, _: 2 * bumpy(x - 0.5), x, 0.3, vectors, range(6)
    )
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)
    assert value == pytest.approx(2 * bumpy(x - 0.5))
    np.testing.assert_array_equal(aux["seen"], x)


@pytest.mark.slow
def test_damped_lbfgs_takes_both_gradients_on_one_batch(x64):
    def loss(x, batch):
        return (batch * jnp.cos(x)).sum() + x @ x / 10

    rng = np.random.default_rng(0)
    optimiser = jzo.scale_by_damped_lbfgs(memory_size=2, min_curvature=0.5)
    x, previous, pairs, nu = rng.standard_normal(3), None, [], 1.0
    state = optimiser.init(x)
    for batch in rng.standard_normal((6, 3)):
        gradient = jax.grad(loss)(x, batch)
        expected = support.dense_inverse_hessian(pairs[-2:], nu, 3) @ gradient
        if previous is not None:
            y = gradient - jax.grad(loss)(previous, batch)
            y_bar, nu, _ = support.damped_pair(x - previous, y, 0.5)
            pairs.append((x - previous, y_bar))
        found, state = optimiser.update(gradient, state, x, value_fn=loss, batch=batch)
        np.testing.assert_allclose(found, expected, rtol=1e-8)
        x, previous = x - 0.3 * expected, x


def test_damped_lbfgs_is_unbiased_where_curvature_depends_on_the_batch():
    def loss(x, coin):  # least at 0.9 on average
        return (1 + 8 * coin) * (x - coin) ** 2 / 2

    optimiser = optax.chain(jzo.scale_by_damped_lbfgs(), optax.scale(-0.01))

    def step(carry, coin):
        x, state = carry
        update, state = optimiser.update(
            jax.grad(loss)(x, coin), state, x, value_fn=loss, coin=coin
        )
        return (x + update, state), x

    coins, x0 = (
        jax.random.bernoulli(jax.random.key(0), shape=(4000,)) * 1.0,
        jnp.float32(0),
    )
    _, path = jax.lax.scan(step, (x0, optimiser.init(x0)), coins)
    assert path[1000:].mean() == pytest.approx(0.9, abs=0.03)


def error(predictions):
    return abs(predictions - TARGETS).mean()


def test_a_flax_train_state_trains():
    def loss(params):
        return error(INPUTS @ params["kernel"])

    @jax.jit
    def step(state, key):
        _, grads = jzo.value_and_grad(loss, smoothing=0.01, batch_size=8)(
            state.params, key
        )
        return state.apply_gradients(grads=grads)

    params = {"kernel": jnp.zeros((3, 1))}
    state = train_state.TrainState.create(
        apply_fn=None, params=params, tx=optax.adam(0.02)
    )
    for key in range(200):
        state = step(state, key)
    assert loss(state.params) < 0.05


@pytest.mark.parametrize(
    "transformation",
    [
        optax.chain(estimator(), optax.adam(0.02)),
        jzo.as_optax(jzo.vrg_zo(0.05, 0.01, 32), key=0),
    ],
    ids=["gradient", "solver"],
)
def test_a_flax_nnx_model_trains(transformation):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(3, 6, rngs=rngs), nnx.relu, nnx.Linear(6, 1, rngs=rngs)
    )
    optimiser = nnx.Optimizer(model, transformation, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        graph, _, rest = nnx.split(model, nnx.Param, ...)

        def loss(params):
            return error(nnx.merge(graph, params, rest)(INPUTS))

        optimiser.update(model, None, value_fn=loss)

    before = error(model(INPUTS))
    for _ in range(250):
        step(model, optimiser)
    assert error(model(INPUTS)) < before / 5


@pytest.mark.parametrize("is_solver", [False, True], ids=["gradient", "solver"])
def test_a_whole_equinox_model_trains(is_solver):
    network = eqx.nn.MLP(3, 1, 6, 1, key=jax.random.key(0))
    model = eqx.nn.Sequential([network, eqx.nn.Dropout(0.25, inference=True)])
    if is_solver:
        optimiser = jzo.as_optax(
            jzo.vrg_zo(0.05, 0.01, 32), key=0, constraint=jzo.box(-9, 9)
        )
    else:
        optimiser = optax.chain(estimator(), optax.adam(0.02))
    state = optimiser.init(model if is_solver else eqx.filter(model, eqx.is_array))

    def loss(model):
        return error(jax.vmap(model)(INPUTS))

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimiser.update(None, state, model, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    before = loss(model)
    for _ in range(250):
        model, state = step(model, state)
    assert loss(model) < before / 5
    assert (model[0].activation, model[1].p) == (network.activation, 0.25)
