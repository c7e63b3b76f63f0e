"""Models that are sharded, or too large to join into one vector."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jzo
from jzo._api.optax import gradient
from jzo._compile import memory
from jzo._core.layout import layout_of
from jzo._core.placement import sharded_like
from jzo._estimator.traced import Objective
from jzo._sampling import redrawn, sampler
from tests.estimator.models import normal

SPECS = {"embed": P("model", None), "up": P(None, "data", "model"), "bias": P("model")}
PARAMS = {"embed": normal(48, 32), "up": normal(2, 32, 32), "bias": normal(32)}
TOKENS = np.array([3, 40, 17])


def loss_of(out):
    """`out` says where a result goes, as a model on Explicit axes has to."""

    def loss(p):
        def layer(h, w):
            return jnp.tanh(jnp.dot(h, w, **out) + p["bias"][None]), None

        h = p["embed"].at[TOKENS].get(**out)
        return ((jax.lax.scan(layer, h, p["up"])[0] - 0.5) ** 2).sum()

    return loss


def stepper(loss, directions, **options):
    optimiser = jzo.zo_gradient(0.5, 4, key=0, directions=directions, **options)

    def step(params):
        return optimiser.update(None, optimiser.init(params), params, value_fn=loss)[0]

    return step


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize(
    ("directions", "chunk_size"), [("low_rank", None), ("sphere", 2), ("sign_flip", 1)]
)
def test_a_sharded_step_matches_and_stays_sharded(axis_type, directions, chunk_size):
    mesh = jax.make_mesh((2, 2), ("data", "model"), axis_types=(axis_type,) * 2)
    shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
    out = {}
    if axis_type == AxisType.Explicit:
        out = {"out_sharding": NamedSharding(mesh, P(None, "model"))}
    params = jax.device_put(PARAMS, shardings)
    step = stepper(loss_of(out), directions, chunk_size=chunk_size)
    with jax.set_mesh(mesh if chunk_size is None else None):
        program = jax.jit(step).lower(params).compile()
    found = program(params)
    expected = jax.jit(stepper(loss_of({}), directions))(PARAMS)
    chex.assert_trees_all_close(jax.device_get(found), expected, atol=3e-3)
    for name, leaf in found.items():
        assert leaf.sharding.is_equivalent_to(shardings[name], leaf.ndim), name
    whole = r"\[(\d+,)*(48,32|2,32,32|3616)\]"
    assert not re.search(whole, program.as_text().split("\n", 1)[1])


@pytest.mark.slow
@pytest.mark.parametrize("directions", ["low_rank", "sphere"])
def test_value_and_grad_takes_a_sharded_model_without_jit(directions):
    mesh = jax.make_mesh((4,), ("model",))
    options = {"smoothing": 0.5, "batch_size": 2, "directions": directions}
    estimate = jzo.value_and_grad(lambda w: ((jnp.ones(32) @ w) ** 2).sum(), **options)
    expected = estimate(normal(32, 32), 0)
    w = jax.device_put(normal(32, 32), NamedSharding(mesh, P(None, "model")))
    found = estimate(w, 0)
    assert found[1].sharding.is_equivalent_to(w.sharding, 2)
    chex.assert_trees_all_close(jax.device_get(found), expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sphere", "sign_flip", "gaussian", "rademacher"])
def test_leaf_by_leaf_gives_the_estimate_of_one_vector(kind, monkeypatch):
    joined = jax.jit(stepper(loss_of({}), kind))(PARAMS)
    monkeypatch.setattr(gradient, "_LARGEST_JOINED", 0)
    by_leaf = jax.jit(stepper(loss_of({}), kind))(PARAMS)
    chex.assert_trees_all_close(by_leaf, joined, atol=3e-3)


def test_no_two_entries_of_a_huge_model_share_a_place(monkeypatch):
    monkeypatch.setattr(redrawn, "_PAGE", 20)  # stands for 2**32
    parts = [jnp.zeros(shape) for shape in [(7,), (3, 4), (3,), (2, 3, 9), (), (19,)]]
    places = [
        np.stack(np.broadcast_arrays(at.page, at.column), -1).reshape(-1, 2)
        for at in map(redrawn._entries, redrawn._places(parts), parts)
    ]
    places = np.concatenate(places)
    assert len(np.unique(places, axis=0)) == sum(part.size for part in parts)
    assert places[:, 1].max() < 20


@pytest.mark.slow
@pytest.mark.parametrize("directions", ["low_rank", "sphere", "sign_flip"])
def test_seven_billion_parameters_lower_for_accelerators(directions):
    shapes = {"embed": (32_000, 4096), "up": (32, 4096, 36_864)}
    shapes |= {"down": (32, 18_432, 4096), "gain": (4096,)}
    params = {k: jax.ShapeDtypeStruct(v, jnp.bfloat16) for k, v in shapes.items()}
    assert sum(map(math.prod, shapes.values())) > 7e9 > math.prod(shapes["up"]) > 2**32

    def loss(p, tokens):
        def layer(h, weights):
            gate, value = jnp.split(h @ weights[0], 2, axis=-1)
            return h + (jax.nn.silu(gate) * value) @ weights[1], None

        h = jax.lax.scan(layer, p["embed"][tokens], (p["up"], p["down"]))[0]
        return ((h * p["gain"]) @ p["embed"].T).argmax(-1).mean()

    estimator = jzo.zo_gradient(80.0, 8, key=0, directions=directions)
    optimiser = optax.chain(estimator, optax.sgd(1e-6))

    def step(params, tokens):
        state = optimiser.init(params)
        updates, _ = optimiser.update(None, state, params, value_fn=loss, tokens=tokens)
        return optax.apply_updates(params, updates)

    tokens = jax.ShapeDtypeStruct((128,), np.int32)
    for platform in "cuda", "tpu":
        exported = jax.export.export(jax.jit(step), platforms=[platform])(
            params, tokens
        )
        assert {one.shape for one in exported.out_avals} == set(shapes.values())
        assert "65536xui32" not in exported.mlir_module()  # the blocks are for a CPU


def test_a_chunk_fits_the_memory_of_the_device_and_the_objective(monkeypatch):
    def chunk(size, device_bytes):
        monkeypatch.setattr(memory, "device_bytes", lambda _: device_bytes)
        problem = jzo.Problem(lambda x: jnp.sin(jnp.ones((size, 4)) @ x).sum())
        objective = Objective(problem, (), layout_of(jnp.zeros(4)))
        return objective.fitted(sampler.Sampler(batch=2**20)).chunk

    assert chunk(10, 2**34) == 1024
    # A pair has two arrays of a million floats alive on each side.
    assert chunk(10**6, 2**34) == 16
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert chunk(10, 2**34) == 2**16
    assert (chunk(10**6, 2**34), chunk(10**6, 2**36)) == (128, 512)


def test_the_solver_of_a_black_box_stays_on_the_host():
    elsewhere, solver = jax.devices()[2], jzo.vrg_zo(0.1, 0.1, 2)
    with jax.default_device(elsewhere):
        x0 = jax.device_put(jnp.ones(3), elsewhere)
        run = jzo.AskTell(x0, key=0, solver=solver, max_iters=3)
        ask = run.ask()
        run.tell(ask, [x.sum() for x in ask.points])
    assert run._dialogue.run.state.point.devices() == {jax.devices()[0]}


def test_auto_in_a_box_lowers_with_no_factorisation():
    def step(x0):
        problem = jzo.Problem(lambda x: abs(x).sum(), constraint=jzo.box(-1, 1))
        return jzo.auto().update(problem, jzo.auto().init(problem, x0, key=0))[0].x

    text = jax.export.export(jax.jit(step), platforms=["cuda"])(jnp.ones(20))
    assert not re.search("cusolver|stablehlo.while", text.mlir_module())


def test_leaves_of_one_shape_keep_their_own_shardings():
    mesh = jax.make_mesh((2, 2), ("data", "model"), axis_types=(AxisType.Auto,) * 2)
    shardings = [NamedSharding(mesh, P(name)) for name in ("data", "model", None)]
    params = jax.device_put([normal(32)] * 3, shardings)
    step = stepper(lambda p: sum(jnp.sin(one).sum() for one in p), "low_rank")
    for leaf, sharding in zip(jax.jit(step)(params), shardings, strict=True):
        assert leaf.sharding.is_equivalent_to(sharding, 1)


def test_sharded_like_passes_through_transformations():
    mesh = jax.make_mesh((4,), ("model",), axis_types=(AxisType.Auto,))
    like = jax.device_put(jnp.ones(8), NamedSharding(mesh, P("model")))
    assert sharded_like(jnp.ones(8), like).sharding.is_equivalent_to(like.sharding, 1)
    slopes = jax.grad(lambda a, b: sharded_like(2 * a, b).sum(), (0, 1))(like, like)
    np.testing.assert_array_equal(slopes, [[2] * 8, [0] * 8])
    rows = jnp.stack([like, like])
    for axes, arrays in [((0, None), (rows, like)), ((None, 0), (like, rows))]:
        np.testing.assert_array_equal(jax.vmap(sharded_like, axes)(*arrays), rows)
