import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jzo
from jzo._core.start import read_start
from jzo._sets import lattice
from tests.support import over

TARGET = np.array([7.3, -2.4, 0.625])
SOLVERS = {
    "descent": (jzo.auto(), 1500),
    "surrogate": (jzo.surrogate(), 150),
    "vrg_zo": (jzo.vrg_zo(0.05, 1e-3, 8), 6000),
}


def rebuilt(x0, integer, frozen=None):
    layout, point, fixed = read_start(x0, frozen, integer)
    return layout.unflatten(point + 0.7, fixed)


def test_a_leaf_keeps_the_type_that_it_was_written_in():
    x0 = {"int": 3, "float": 3.0, "real": 3.0, "held": 3, "mixed": [1, 2]}
    marks = {"int": True, "float": True, "held": True, "mixed": [False, True]}
    x = rebuilt(x0, marks, {"held": True})
    found = {name: np.asarray(one).tolist() for name, one in x.items()}
    expected = {"int": 4, "float": 4, "real": 3.7, "held": 3}
    assert found.pop("mixed") == pytest.approx([1.7, 3])
    assert found == pytest.approx(expected)
    assert (x["int"].dtype.kind, x["float"].dtype.kind) == ("i", "f")


def test_a_series_is_marked_by_label():
    x = rebuilt(pd.Series({"a": 1.0, "b": 1.0}), {"b": True})
    assert x.to_dict() == pytest.approx({"a": 1.7, "b": 2})


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"integer": [0, 1]}, TypeError, "integer must hold bools"),
        ({"integer": [True] * 3}, ValueError, "integer must .* match x0"),
        ({"integer": True, "constraint": jzo.box(0.2, 0.8)}, ValueError, "no whole"),
    ],
)
def test_bad_marks_and_bounds_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        jzo.minimize(jnp.sum, [1.0, 2.0], key=0, max_evals=100, **options)


@over("case", SOLVERS)
def test_whole_variables_are_whole_at_every_call_beside_a_real_one(case):
    calls = []

    def fun(x):
        calls.append(x)
        return ((x - TARGET) ** 2).sum()

    result = jzo.minimize(
        jzo.blackbox(fun),
        [20.0, 5.5, 3.0],
        key=0,
        integer=[True, True, False],
        constraint=jzo.box(-1.5, 100),
        keep_feasible=True,
        solver=case[0],
        max_evals=case[1],
    )
    np.testing.assert_allclose(result.x, [7, -1, 0.625], atol=2e-3)
    whole = np.array(calls)[:, :2]
    assert (whole % 1 == 0).all() and whole.min() == -1
    assert len(np.unique(whole[len(calls) // 2 :, 0])) > 1, "it stopped probing"


@pytest.mark.slow
def test_under_noise_a_jax_objective_gets_ints_and_finds_the_best_mean(strict):
    costs = jnp.asarray((np.arange(40) - 13.2) ** 2, "float32")

    def fun(x, key):
        return costs[x["size"]] + jax.random.normal(key) * x["size"].astype("float32")

    options = {"integer": True, "constraint": jzo.box(0, 39), "max_evals": 4000}
    result = jzo.minimize(fun, {"size": 30}, key=0, **options)
    assert result.x == {"size": 13}


SETS = {
    "simplex": jzo.simplex(20),
    "budget": jzo.intersection(jzo.box(0, 9), jzo.halfspace([3, 5, 7, 1], 30)),
    "ball": jzo.l2_ball(4.2),
    "equation": jzo.affine([1, 1, -1, 0], 3),
}


@pytest.mark.slow
@over("region", SETS)
@pytest.mark.parametrize("marks", [[True] * 4, [True, True, False, True]])
def test_rounding_stays_in_the_set_and_near_the_point(region, marks):
    layout = read_start(np.zeros(4), None, marks).layout
    bound = region.bind(layout, ())

    @jax.jit
    @jax.vmap
    def both(x):
        inside = bound.projection(None)(x)
        whole = lattice.rounded(bound, layout.is_whole, inside)
        return inside, whole, bound.projection(None)(whole)

    inside, whole, again = both(8 * np.random.default_rng(0).normal(size=(200, 4)))
    assert (whole[:, layout.is_whole] % 1 == 0).all()
    np.testing.assert_allclose(again, whole, atol=1e-3)
    assert abs(whole - inside)[:, layout.is_whole].max() <= 1 + 1e-3


def test_a_set_without_a_whole_point_is_no_success():
    options = {"constraint": jzo.affine([2, 2], 3), "integer": True, "max_iters": 2}
    solver = SOLVERS["vrg_zo"][0]
    result = jzo.minimize(jnp.sum, [0, 0], key=0, solver=solver, **options)
    assert result.status == jzo.Status.INFEASIBLE
    assert "no point with whole numbers" in result.message


@pytest.mark.slow
def test_sweep_and_ask_tell_take_it():
    def fun(x):
        return ((x - TARGET[:2]) ** 2).sum()

    settings = {"learning_rate": 0.1, "smoothing": 0.01, "batch_size": 8}
    options = {"integer": True, "max_iters": 60}
    runs = jzo.sweep(
        fun, [0, 0], solver=jzo.vrg_zo, settings=settings, seeds=1, **options
    )
    run = jzo.AskTell([0, 0], key=0, solver=jzo.vrg_zo(**settings), **options)
    while not run.done:
        ask = run.ask()
        assert ask.points[0].dtype.kind == "i"
        run.tell(ask, map(fun, ask.points))
    assert runs.x[0, 0].tolist() == run.result().x.tolist() == [7, -2]


@pytest.mark.parametrize("solver", [jzo.auto(), jzo.vrg_zo(20.0, 1.0, 2)], ids=repr)
@pytest.mark.parametrize("constraint", [None, jzo.box(-999, 999), jzo.l2_ball(999)])
def test_an_integer_type_keeps_its_range(solver, constraint):
    def fun(x):
        assert (x["up"].dtype, x["down"].dtype) == (np.int8, np.uint32)
        return float(x["down"]) - float(x["up"])

    x0 = {"up": np.int8(100), "down": np.uint32(9)}
    options = {"solver": solver, "constraint": constraint, "max_evals": 100}
    x = jzo.minimize(jzo.blackbox(fun), x0, key=0, integer=True, **options).x
    assert (x["up"], x["up"].dtype, x["down"] < 2) == (127, np.int8, True)


def test_a_wide_integer_type_stops_at_its_end():
    layout, _, fixed = read_start(np.array([0, 0], np.int32), None, True)
    for library in np, jnp:
        x = layout.unflatten(library.asarray([-1e10, 1e10], np.float32), fixed)
        assert (x.dtype, x.tolist()) == (np.int32, [-(2**31), 2**31 - 128])
    with pytest.raises(ValueError, match="range of its type"):
        jzo.AskTell(
            np.int8(0), key=0, integer=True, constraint=jzo.box(200), max_evals=9
        )
