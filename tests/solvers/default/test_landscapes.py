"""Shapes on which a search could run away, stall or stop too soon."""

import numpy as np
import pytest

import jzo
from tests.solvers.default.runs import rosenbrock, solve
from tests.support import slowly


def test_a_smooth_valley_is_followed_to_its_end():
    np.testing.assert_allclose(
        solve(rosenbrock, [-1.2, 1], max_evals=3000).x, 1, atol=1e-3
    )


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: np.cos(x[0]) * (0.5 + 0.7 * np.cos(x[1])), -1.2),
        (lambda x: x[0] * x[1] + (x**4).sum() / 4, -0.5),
    ],
    ids=["maximum", "saddle"],
)
def test_it_leaves_a_stationary_start(fun, least, tol):
    assert solve(fun, [0.0, 0], tol=tol).fun == pytest.approx(least, abs=1e-4)


def test_a_cliff_is_followed_along_its_edge():
    def fun(x):
        return np.where(x.sum() > 2, 1e6, ((x - np.array([2, 1])) ** 2).sum())

    assert 0.499 < solve(fun, [-1.0, 0]).fun < 0.52


def test_a_huge_penalty_value_is_kept_out_of():
    def fun(x):
        return np.where(x.sum() > 1, 1e9, ((x - 1) ** 2).sum())

    result = solve(fun, [-2, 0, 1, -1], max_evals=5000)
    assert result.success
    assert result.fun < 3.5  # from 14, towards 2.25 on the edge


def test_a_restart_finds_a_deeper_minimum():
    def fun(x):
        return np.minimum(((x - 1) ** 2).sum(), ((x - 2) ** 2).sum() / 2 - 0.5)

    result = solve(fun, [0.9, 0.9], max_evals=6000)
    assert result.state.restarts > 0
    assert result.fun == pytest.approx(-0.5, abs=1e-4)


def test_a_stop_returns_what_the_callback_saw():
    result = solve(
        rosenbrock,
        [-1.2, 1],
        callback=lambda report: report.value < 0.01,
        callback_every=1,
    )
    assert result.num_evals < 1000
    assert result.fun < 0.01


@pytest.mark.parametrize("lower", [0, slowly(1e-3)])
def test_no_point_that_overflowed_reaches_the_objective(lower):
    def fun(x):
        assert np.isfinite(x).all() and (x >= lower).all()
        return -np.log(x[0] + 1) + abs(x[1] - 2)

    region = jzo.box(lower, np.inf)
    result = jzo.minimize(
        jzo.blackbox(fun), [1.0, 1], key=0, constraint=region, max_evals=8000
    )
    assert 1e20 < result.x[0] < np.inf


@pytest.mark.slow
def test_weights_whose_size_does_not_matter_stay_finite():
    rows = np.random.default_rng(0).normal(size=(300, 4))
    labels = rows @ [1, -1, 0.5, 0] > 0

    def errors(weights):
        return ((rows @ weights > 0) != labels).mean()

    result = solve(errors, np.zeros(4), max_evals=8000)
    assert result.fun < 0.02
    assert abs(result.x).max() < 1e12
