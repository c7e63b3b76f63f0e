"""A pandas Series as a start."""

import numpy as np
import pandas as pd
import pytest

import jzo
from tests.support import SOLVERS, q

START = pd.Series({"price": 1.0, "stock": 2.0}, name="plan")
OPTIONS = {"key": 0, "solver": SOLVERS["vrg_zo"], "max_evals": 800}


def check(found, values):
    expected = pd.Series(values, START.index, name="plan")
    pd.testing.assert_series_equal(found, expected, check_dtype=False, atol=1e-2)


@pytest.mark.parametrize(
    ("dtype", "vectorized"), [(float, False), (int, True), ("Float64", True)]
)
def test_a_black_box_gets_the_index(dtype, vectorized):
    def fun(x):
        return (x["price"] - 3) ** 2 + (x["stock"] + 1) ** 2

    fun = jzo.blackbox(fun, vectorized=vectorized)
    check(jzo.minimize(fun, START.astype(dtype), **OPTIONS).x, [3, -1])


def test_a_series_moves_as_a_leaf_unless_it_is_frozen():
    x0 = {"moves": START, "held": START, "more": 1.0}

    def fun(x):
        return q((x["moves"], x["more"])) + x["held"]["price"]

    x = jzo.minimize(fun, x0, frozen={"held": True}, **OPTIONS).x
    check(x["moves"], [0.3, 0.3])
    assert x["held"] is START
    with pytest.raises((IndexError, TypeError), match="as an array"):
        jzo.minimize(lambda x: x["price"], START, **OPTIONS)


def test_bounds_go_by_label():
    upper = pd.Series({"stock": 0.5, "price": 9.0})
    check(jzo.box(0, upper)(START), [1, 0.5])
    check(jzo.box({"price": 4})(START), [4, 2])
    with pytest.raises(ValueError, match="same index"):
        jzo.box(0, pd.Series([1.0, 1.0]))(START)
    runs = jzo.sweep(
        lambda x: -x.sum(),
        START,
        solver=lambda rate: jzo.vrg_zo(rate, 0.01, 8),
        settings={"rate": [1.0]},
        seeds=1,
        constraint=jzo.box(0, upper),
        max_iters=99,
    )
    np.testing.assert_allclose(runs.x[0, 0], [9, 0.5], atol=0.3)


def test_a_series_of_outputs_is_averaged_with_its_index(tmp_path):
    fun = jzo.blackbox(lambda x: (q(x.to_numpy()), 2 * x), log=tmp_path / "log")
    for _ in "run", "rerun":
        result = jzo.minimize(fun, START, has_aux=True, **OPTIONS | {"max_evals": 40})
        check(result.aux, 2 * result.x)
