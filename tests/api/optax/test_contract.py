"""One table of what every transformation must do."""

import operator

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jzo
from tests.support import over

MAKERS = {
    "vrg_zo": lambda rate: jzo.as_optax(jzo.vrg_zo(rate, 0.1, 8), key=0),
    "vrsqn_zo": lambda rate: jzo.as_optax(
        jzo.vrsqn_zo(rate, 0.1, 8), key=jax.random.key(0), constraint=jzo.box(-3, 3)
    ),
    "auto": lambda rate: optax.chain(jzo.as_optax(jzo.auto(), key=0), optax.identity()),
    "zo_gradient": lambda rate: optax.chain(
        jzo.zo_gradient(0.1, 8, key=jax.random.PRNGKey(0)), optax.sgd(rate)
    ),
    "one direction": lambda rate: optax.chain(
        jzo.zo_gradient(0.1, 1, key=0, chunk_size=1), optax.sgd(rate)
    ),
    "damped_lbfgs": lambda rate: optax.chain(
        jzo.scale_by_damped_lbfgs(), optax.scale_by_learning_rate(rate)
    ),
}
each = over("make", MAKERS, slow=["vrsqn_zo", "auto", "one direction"])
PARAMS = {"w": jnp.array([1.0, -1.0]), "b": jnp.float32(2)}


def loss(params, target):
    return sum(((leaf - target) ** 2).sum() for leaf in params.values())


def stepper(make, optimiser):
    def step(params, state):
        grads = jax.grad(loss)(params, 0.3) if make is MAKERS["damped_lbfgs"] else None
        extra = {"value_fn": loss, "target": 0.3, "unrelated": "ignored"}
        updates, state = optimiser.update(grads, state, params, **extra)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    return step


def train(make, optimiser=None, params=PARAMS, steps=6):
    optimiser = optimiser or make(0.1)
    step, start = stepper(make, optimiser), (params, optimiser.init(params))
    return jax.lax.scan(lambda carry, _: (step(*carry), None), start, length=steps)[0]


@each
def test_eager_jit_scan_vmap_and_an_orbax_round_trip_agree(make, tmp_path):
    optimiser = make(0.1)
    assert isinstance(optimiser, optax.GradientTransformationExtraArgs)
    step, first = stepper(make, optimiser), (PARAMS, optimiser.init(PARAMS))
    chex.clear_trace_counter()
    jitted = jax.jit(chex.assert_max_traces(step, n=1))
    carry = step(*jitted(*jitted(*first)))
    chex.assert_trees_all_equal_shapes_and_dtypes(carry, first)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", carry)
        restored = checkpointer.restore(tmp_path / "saved", first)
    chex.assert_trees_all_equal(restored, carry)
    carry = jitted(*jax.device_get(restored))

    stacked = jax.tree.map(lambda leaf: jnp.stack([-leaf, leaf]), PARAMS)
    mapped = jax.vmap(lambda params: train(make, params=params, steps=4)[0])(stacked)
    second = jax.tree.map(lambda leaf: leaf[1], mapped)
    chex.assert_trees_all_close(carry[0], second, atol=1e-3)
    assert loss(carry[0], 0.3) < loss(PARAMS, 0.3)


@pytest.mark.slow
@each
def test_injected_and_scheduled_rates_are_the_plain_one(make):
    plain = train(make)[0]
    schedule = optax.piecewise_constant_schedule(0.1, {6: 0.0})
    injected = train(make, optax.inject_hyperparams(make)(rate=0.1))[0]
    chex.assert_trees_all_close(injected, plain, atol=1e-3)
    if make is not MAKERS["auto"]:  # it has no rate
        chex.assert_trees_all_close(
            train(make, make(schedule), steps=9)[0], plain, atol=1e-3
        )


@each
def test_a_mixed_tree_converges_behind_a_later_link(make):
    params = {"w": PARAMS["w"].astype(jnp.bfloat16), "b": PARAMS["b"]}
    chained = optax.chain(make(0.1), optax.clip(0.05))
    found, _ = train(make, chained, params, steps=400)
    chex.assert_trees_all_equal_dtypes(found, params)
    assert loss(found, 0.3) < 0.01


@pytest.mark.parametrize(
    ("factory", "settings"),
    [
        (jzo.zo_gradient, {"smoothing": 0.1, "batch_size": 8, "key": 0}),
        (jzo.scale_by_damped_lbfgs, {"min_curvature": 0.5}),
    ],
)
def test_the_factories_themselves_can_be_injected(factory, settings):
    make = MAKERS["zo_gradient" if factory is jzo.zo_gradient else "damped_lbfgs"]
    plain, injected = (
        train(make, optax.chain(one(**settings), optax.sgd(0.1)))[0]
        for one in (factory, optax.inject_hyperparams(factory))
    )
    chex.assert_trees_all_close(injected, plain, atol=1e-4)
    assert not np.allclose(plain["b"], PARAMS["b"])


@each
def test_a_step_may_donate_the_parameters_and_the_state(make):
    optimiser, params = make(0.1), {"w": jnp.array([1.0, -1.0])}
    state = optimiser.init(params)
    buffers = [
        leaf.unsafe_buffer_pointer()
        for leaf in jax.tree.leaves((params, state))
        if leaf.size
    ]
    assert len(set(buffers)) == len(buffers)
    if make is MAKERS["zo_gradient"]:
        step = jax.jit(stepper(make, optimiser), donate_argnums=(0, 1))
        step(*step(params, state))
        step({"w": jnp.ones(2)}, optimiser.init({"w": jnp.ones(2)}))  # the key survives


@each
def test_tree_map_params_finds_the_moments_of_a_later_link(make):
    chained = optax.chain(make(0.1), optax.trace(0.9))
    state = chained.init(PARAMS)
    mapped = optax.tree_map_params(chained, lambda leaf: leaf + 7, state)
    chex.assert_trees_all_equal(mapped[0], state[0])
    assert mapped[1].trace["w"].tolist() == [7, 7]


def test_a_frozen_leaf_stays_under_adamw_with_a_mask():
    frozen = {"w": False, "b": True}
    optimiser = optax.chain(
        jzo.zo_gradient(0.1, 8, key=0, frozen=frozen),
        optax.adamw(0.1, weight_decay=0.5, mask=jax.tree.map(operator.not_, frozen)),
    )
    found, _ = train(MAKERS["zo_gradient"], optimiser)
    assert found["b"] == PARAMS["b"]
    assert loss(found, 0.3) < loss(PARAMS, 0.3)
