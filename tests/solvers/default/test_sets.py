"""Runs under `constraint=`."""

import math

import numpy as np
import pytest
import scipy.optimize

import jzo
from tests.solvers.default.runs import recorded, solve

TARGET = np.array([1.0, -2.0, 0.5, 3.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "region",
    [
        jzo.box(-1, 1),
        jzo.simplex(),
        jzo.l1_ball(),
        jzo.intersection(jzo.l2_ball(), jzo.affine([1, 1, 1, 1], 0.5)),
    ],
    ids=["box", "simplex", "l1_ball", "intersection"],
)
def test_active_constraints_give_the_projected_gradient_fixed_point(region):
    factor = np.random.default_rng(0).standard_normal((4, 4))
    hessian = factor @ factor.T + 0.1 * np.eye(4)

    def fun(x):
        return (x - TARGET) @ hessian @ (x - TARGET) / 2

    x = solve(fun, np.zeros(4), constraint=region, max_evals=1500).x
    assert np.linalg.norm(hessian @ (x - TARGET)) > 0.5
    np.testing.assert_allclose(region(x - 0.1 * hessian @ (x - TARGET)), x, atol=1e-3)


def test_active_bounds_agree_with_scipy():
    rng = np.random.default_rng(0)
    matrix, target = rng.standard_normal((12, 6)), rng.standard_normal(12)
    truth = scipy.optimize.nnls(matrix, target)[0]
    assert (truth == 0).any()
    result = solve(
        lambda x: ((matrix @ x - target) ** 2).sum(), np.ones(6), (0, np.inf)
    )
    np.testing.assert_allclose(result.x, truth, atol=2e-3)


def test_it_stays_inside_unless_told_otherwise():
    fun, seen = recorded(lambda x: math.sqrt(abs(x[0])) + (x[1] - 0.5) ** 2)
    assert solve(fun, [0.7, 0.1], (0, 1), 600).fun < 1e-3
    assert 0 <= np.min(seen) <= np.max(seen) <= 1
    result = solve(fun, [0.7, 0.1], (0, 1), 600, keep_feasible=False)
    assert np.min(seen) < 0 <= result.x[0]


def test_a_box_of_one_point_ends_at_once():
    fun, seen = recorded(lambda x: x @ x)
    result = solve(fun, [0.0, 3], (1, 1), 2000)
    assert (result.x.tolist(), result.fun) == ([1, 1], 2)
    assert len(seen) == result.num_evals < 100
