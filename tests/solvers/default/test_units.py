"""Problems in their users' units, from their starts and in their loose bounds."""

import numpy as np
import pytest

import jzo
from tests.solvers.default.runs import rosenbrock, solve


@pytest.mark.parametrize("side", [np.inf, 100.0, 1e4])
def test_loose_bounds_do_not_matter(side):
    assert solve(rosenbrock, [-1.2, 1], (-side, side)).fun < 1e-4
    assert solve(rosenbrock, [1.0, 1.0], (-side, side)).fun == 0


def test_a_curve_is_fitted_in_its_own_units():
    times = np.linspace(0, 1000, 50)

    def logistic(rate, capacity):
        return capacity / (1 + (capacity / 2 - 1) * np.exp(-rate * times))

    result = solve(
        lambda x: ((logistic(*x) - logistic(0.015, 500)) ** 2).sum(), [0.011, 400]
    )
    np.testing.assert_allclose(result.x, [0.015, 500], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [1.6e5, np.inf])
@pytest.mark.parametrize("truth", [(0.5, 2), (3e-5, 4e4)])
def test_a_positive_range_of_many_decades(truth, upper):
    def fun(x):
        return (np.log10(x / truth) ** 2).sum()

    assert solve(fun, [10.0, 10], (6e-6, upper)).fun < 1e-3


@pytest.mark.parametrize("start", [0, 1e-12, 1e-20, 2e-38])
def test_a_tiny_start_need_not_be_a_variables_size(start):
    result = solve(lambda x: abs(x - np.array([3, 200])).sum(), [start, 100.0])
    np.testing.assert_allclose(result.x, [3, 200], rtol=1e-3)


def test_it_takes_scales_from_a_box():
    sides = np.array([1e-3, 1e4])
    result = solve(lambda x: ((x / sides - 0.3) ** 2).sum(), sides, (0, sides), 500)
    np.testing.assert_allclose(result.x / sides, 0.3, atol=0.01)


def test_a_scale_sets_the_first_probes():
    session = jzo.AskTell([5.0, 5.0], key=0, scale=[1e-3, 10], max_evals=1000)
    points = []
    for _ in range(2):  # an ask for each variable
        ask = session.ask()
        points += ask.points
        session.tell(ask, map(sum, ask.points))
    reach = abs(np.array(points) - 5).max(0)
    np.testing.assert_allclose(np.log10(reach), [-3, 1], atol=0.5)


def test_a_bound_that_stands_for_zero_is_left():
    region = jzo.box(1e-30, np.inf)
    result = solve(
        lambda x: ((x - 3) ** 2).sum(),
        [0.0, 0],
        constraint=region,
        max_evals=999,
    )
    np.testing.assert_allclose(result.x, 3, atol=1e-3)


def test_calibration_leaves_a_tight_budget_for_the_descent():
    def fun(leaves):
        return ((np.stack(leaves) - 3) ** 2).sum()

    result = solve(fun, (np.ones(7),) * 40, max_evals=100)
    assert result.fun < 0.97 * result.initial_fun
