"""Starts and sets that break optimisers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from jzo._sampling.directions import KINDS
from tests.support import SOLVERS, each_solver, every_solver, q

VRG = SOLVERS["vrg_zo"]


def solve(x0, solver=VRG, fun=q, **options):
    return jzo.minimize(fun, x0, key=0, solver=solver, max_evals=6000, **options)


@pytest.mark.parametrize(
    ("x0", "shape"),
    [([4, 7], (2,)), (3, ()), (2.5, ()), (np.ones(1), (1,)), ([[1, 2]], (1, 2))],
)
def test_numbers_in_any_form_become_a_float_array(x0, shape):
    x = solve(x0).x
    assert (x.shape, x.dtype) == (shape, np.float32)
    np.testing.assert_allclose(x, 0.3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_one_variable_with_every_kind_of_direction(kind):
    solver = jzo.vrg_zo(0.1, 0.01, 3, directions=kind)
    assert solve(2.0, solver).x == pytest.approx(0.3, abs=1e-4)


@each_solver
def test_only_floats_that_are_not_frozen_move(solver):
    x0 = {"w": jnp.ones(2), "held": jnp.ones(5), "n": 7, "ids": np.arange(3)}
    x0 |= {"none": None, "f": jnp.tanh}

    def fun(x):
        return q(x["w"]) + x["f"](x["held"]).sum() + x["n"] + x["ids"][0]

    result = solve(x0, solver, fun, frozen={"held": True, "n": True, "ids": True})
    x = result.x
    np.testing.assert_allclose(x["w"], 0.3, atol=5e-3)
    assert (x["n"], x["none"], x["f"]) == (7, None, jnp.tanh)
    assert (x["ids"].tolist(), x["held"].tolist()) == ([0, 1, 2], [1] * 5)
    assert result.state.point.size == 2


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([], "empty"),
        ({}, "empty"),
        (np.zeros(0), "empty"),
        ("1", "empty"),
        ([1, np.nan], "NaN"),
        (np.inf, "infinity"),
        (1j, "complex"),
    ],
)
def test_an_unusable_start_is_explained(x0, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(x0)


@each_solver
def test_float32_stays_float32_with_x64_on(x64, solver):
    problem = jzo.Problem(
        lambda x: q(x.astype(float)), constraint=jzo.box(np.zeros(2), np.ones(2))
    )
    first = solver.init(problem, np.ones(2, np.float32), 0)
    last, _ = jax.lax.scan(
        lambda state, _: solver.update(problem, state), first, length=200
    )
    chex.assert_trees_all_equal_dtypes(first, last)
    assert last.x.dtype == np.float32
    np.testing.assert_allclose(last.x, 0.3, atol=1e-3)
    assert solve(np.ones(2, np.float32), solver).x.dtype == np.float32


@each_solver
def test_bfloat16_accumulates_in_float32(solver):
    x = solve(jnp.array([3, -1], jnp.bfloat16), solver).x
    assert x.dtype == jnp.bfloat16
    np.testing.assert_array_equal(x, jnp.full(2, 0.3, jnp.bfloat16))


def test_a_step_of_zero_leaves_bfloat16_bit_for_bit():
    x0 = jnp.array([3.1, -1e-3], jnp.bfloat16)
    assert solve(x0, jzo.vrg_zo(0.0, 0.01, 8)).x.tobytes() == x0.tobytes()


@pytest.mark.slow
@pytest.mark.parametrize("make", [jzo.vrg_zo, jzo.vrsqn_zo])
def test_a_smoothing_that_rounds_away_is_never_convergence(make):
    result = solve(np.full(2, 1e5, np.float32), make(0.1, 1e-4, 8), tol=1e-3)
    assert (result.success, result.status) == (False, jzo.Status.PRECISION_LOST)
    assert "float32" in result.message


@each_solver
def test_a_start_outside_is_projected_and_equal_bounds_hold(solver):
    region = jzo.box([2, -5], [2, 5])
    assert solver.init(jzo.Problem(q, constraint=region), [0, 9], 0).x.tolist() == [
        2,
        5,
    ]
    if solver.name == "vrsqn_zo":  # a penalty leaves the estimate noisy at a bound
        solver = jzo.vrsqn_zo(0.3, 0.01, 2, directions="orthogonal")
    elif solver.name == "vrg_zo":
        solver = jzo.vrg_zo(0.1, 0.01, 2, directions="orthogonal")
    result = solve([0, 9], solver, constraint=region)
    assert result.success
    assert result.x[0] == 2
    assert result.x[1] == pytest.approx(0.3, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("region", "free"), [(jzo.box({"a": 0.5}, {"a": 1}), 0.3), (jzo.box(0.5, 1), 0.5)]
)
def test_bounds_on_a_dict(region, free):
    x = solve({"a": jnp.ones(2), "b": 4.0}, jzo.auto(), constraint=region).x
    np.testing.assert_allclose([*x["a"], x["b"]], [0.5, 0.5, free], atol=1e-3)


@each_solver
def test_every_coordinate_is_inside_a_box_exactly(solver):
    slopes = 100 * np.resize([1, -1], 8)
    result = solve(
        np.full(8, 0.4), solver, lambda x: slopes @ x, constraint=jzo.box(0.1, 0.7)
    )
    x = np.asarray(result.x, float)
    assert 0.1 <= x.min() < 0.1001
    assert 0.6999 < x.max() <= 0.7


def test_scale_gives_the_answer_of_the_rescaled_problem():
    sides, region = np.array([1e-3, 1e4]), jzo.halfspace([1e3, 1e-4], 0.2)
    solver = jzo.vrg_zo(0.1, 0.01, 2, directions="orthogonal")
    x = solve(sides, solver, lambda x: q(x / sides), constraint=region, scale=sides).x
    np.testing.assert_allclose(x / sides, 0.1, atol=1e-3)


@every_solver
def test_keep_feasible_never_calls_outside_the_set(solver):
    def strict(x):
        if not ((x >= 0) & (x <= 2)).all():
            raise ValueError(x)
        return q(x)

    options = {
        "key": 0,
        "constraint": jzo.box(0, 2),
        "solver": solver,
        "max_evals": 1500,
    }
    result = jzo.minimize(jzo.blackbox(strict), [2, 2], keep_feasible=True, **options)
    assert result.fun < 1


@each_solver
def test_keep_feasible_on_the_compiled_path(solver):
    def fun(x):
        return q(x) + 0 * jnp.sqrt(x * (2 - x)).sum()

    result = solve([2, 2], solver, fun, constraint=jzo.box(0, 2), keep_feasible=True)
    assert result.num_dropped == 0
    np.testing.assert_allclose(result.x, 0.3, atol=1e-3)


def test_an_integer_that_is_held_still_is_pointed_out():
    x0, problem = (
        {"rate": 0.03, "batch": 8, "on": True},
        jzo.Problem(lambda x: x["rate"]),
    )
    for start in [
        lambda: solve(x0, fun=lambda x: q(x["rate"])),
        lambda: VRG.init(problem, x0, 0),
        lambda: jzo.AskTell(x0, key=0, solver=VRG, max_evals=100),
    ]:
        with pytest.warns(
            UserWarning, match="still: `batch`\\. .*integer=.*frozen="
        ) as seen:
            start()
        assert [warning.filename for warning in seen] == [__file__]
    # Warnings are errors here, so these give none.
    VRG.init(jzo.Problem(q, frozen=lambda x: {"batch": True}), x0, 0)
    VRG.init(problem, {"model": jax.tree_util.Partial(jnp.sum, jnp.ones(2), 0)}, 0)
    jzo.as_optax(VRG, key=0).init({"w": jnp.ones(2), "count": jnp.array(3)})


@pytest.mark.parametrize("count", [50, np.array([50])])
def test_bounds_on_an_integer_are_pointed_out(count):
    start = {"stock": count, "price": 1.5}
    with pytest.warns(UserWarning, match="`stock` has bounds"):
        jzo.box({"stock": 0}, {"stock": 100})(start)
    assert jzo.box(0, {"price": 1})(start) == {"stock": count, "price": 1}


@pytest.mark.parametrize(
    ("constraint", "message"),
    [(lambda x: x <= 2, "returned bools"), (jzo.simplex, r"Call it: jzo\.simplex\(")],
)
def test_a_function_that_is_no_projection_is_refused(constraint, message):
    with pytest.raises(TypeError, match=message):
        solve([0, 0], constraint=constraint)
