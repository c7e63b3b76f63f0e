"""It minimises the mean of F, and trusts no lucky value."""

import numpy as np
import pytest
import sklearn.datasets
import sklearn.linear_model

import jzo
from tests.solvers.default.runs import solve


def normal(seed, size=None):
    return np.random.default_rng(seed).normal(size=size)


def test_a_skewed_objective_is_minimised_in_the_mean():
    def fun(x, seed):  # the median shift is 1
        return ((x - np.exp(normal(seed, 4))) ** 2).sum()

    result = solve(fun, np.zeros(4), max_evals=10_000)
    assert result.x.mean() == pytest.approx(np.exp(0.5), abs=0.17)


def test_rare_costs_are_weighed_as_in_the_mean():
    """The mean is 6.4 at the start, 3.6 at best, and 24 at the usual sample's best."""

    def fun(x, seed):
        is_hit = np.random.default_rng(seed).random(4) < 0.02
        return 0.1 * x @ x + 100 * is_hit @ np.maximum(3 - x, 0)

    options = {"fun": jzo.blackbox(fun), "x0": [4.0] * 4, "max_evals": 3100}
    ends = np.array([jzo.minimize(**options, key=key).x for key in range(5)])
    means = (0.1 * ends**2 + 2 * np.maximum(3 - ends, 0)).sum(1)
    assert np.median(means) < 5.8
    assert (means < 6.41).sum() >= 4


@pytest.mark.usefixtures("optimised")
def test_a_quantile_regression_on_one_row_at_a_time_nears_the_linear_program():
    features, targets = sklearn.datasets.load_diabetes(return_X_y=True)
    design = np.c_[features / features.std(0), np.ones(len(targets))]

    def pinball(x, row):
        error = row[1] - row[0] @ x
        return 0.95 * error - error * (error < 0)

    def mean(x):
        return pinball(np.asarray(x), (design, targets)).mean()

    exact = sklearn.linear_model.QuantileRegressor(
        quantile=0.95, alpha=0, fit_intercept=False
    )
    x0, least = np.r_[np.zeros(10), 150], mean(exact.fit(design, targets).coef_)
    options = {"data": (design, targets), "max_evals": 20_000}
    ends = [mean(jzo.minimize(pinball, x0, key=key, **options).x) for key in range(5)]
    assert np.median(ends) - least < 0.05 * (mean(x0) - least)


@pytest.mark.parametrize(
    "limits",
    [
        pytest.param({}, id="model"),
        pytest.param(
            {"max_iters": 100},
            id="no model",
            marks=pytest.mark.xfail(strict=True, reason="too few comparisons"),
        ),
    ],
)
def test_a_lucky_probe_is_dropped_when_noise_shows_up(limits):
    def fun(x, seed):  # no noise at the start, which is the minimum
        return abs(x - 100) @ (0.2 + normal(seed, 2))

    options = {"fun": jzo.blackbox(fun), "x0": [100.0, 100], "max_evals": 300} | limits
    ends = [jzo.minimize(**options, key=key).x for key in range(10)]
    assert sum((x == 100).all() for x in ends) >= 8


def test_an_idle_variable_does_not_wander_far():
    result = solve(
        lambda x, seed: abs(x[0] - 3 - normal(seed)), [1.0, 1], max_evals=5000
    )
    assert abs(result.x[1]) < 1e3


def test_noise_that_hides_most_angles_does_not_blow_up_their_widths():
    rng = np.random.default_rng(0)

    def fun(angles):
        return np.cos(angles - 1).mean() + 0.02 * rng.standard_normal()

    for key in range(3):
        result = jzo.minimize(jzo.blackbox(fun), np.zeros(24), key=key, max_evals=3000)
        assert result.state.scale.max() < 5
        assert np.cos(result.x - 1).mean() < -0.9
