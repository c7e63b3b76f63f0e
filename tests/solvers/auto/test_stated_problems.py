"""Problems in their users' units, from their starts and in their loose bounds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jzo


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def solve(fun, x0, bounds=None, max_evals=2000, **options):
    region = bounds and jzo.box(*bounds)
    result = jzo.minimize(
        fun, x0, key=0, constraint=region, max_evals=max_evals, **options
    )
    assert result.success
    return result


@pytest.mark.parametrize("side", [np.inf, 100.0, 1e4])
def test_loose_bounds_do_not_matter(side):
    assert solve(rosenbrock, [-1.2, 1], (-side, side)).fun < 1e-4
    assert solve(rosenbrock, [1.0, 1.0], (-side, side)).fun == 0


def test_a_curve_is_fitted_in_its_own_units():
    times = jnp.linspace(0, 1000, 50)

    def logistic(rate, capacity):
        return capacity / (1 + (capacity / 2 - 1) * jnp.exp(-rate * times))

    result = solve(
        lambda x: ((logistic(*x) - logistic(0.015, 500)) ** 2).sum(), [0.011, 400]
    )
    np.testing.assert_allclose(result.x, [0.015, 500], rtol=1e-3)


@pytest.mark.parametrize("upper", [1.6e5, np.inf])
@pytest.mark.parametrize("truth", [(0.5, 2), (3e-5, 4e4)])
def test_a_positive_range_of_many_decades(truth, upper):
    def fun(x, truth):
        return (jnp.log10(x / truth) ** 2).sum()

    assert solve(fun, [10.0, 10], (6e-6, upper), args=(np.array(truth),)).fun < 1e-3


@pytest.mark.parametrize("start", [0, 1e-12, 1e-20, 2e-38])
def test_a_tiny_start_need_not_be_a_variables_size(start):
    result = solve(lambda x: abs(x - jnp.array([3, 200])).sum(), [start, 100.0])
    np.testing.assert_allclose(result.x, [3, 200], rtol=1e-3)


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: jnp.cos(x[0]) * (0.5 + 0.7 * jnp.cos(x[1])), -1.2),
        (lambda x: x[0] * x[1] + (x**4).sum() / 4, -0.5),
    ],
    ids=["maximum", "saddle"],
)
def test_it_leaves_a_stationary_start(fun, least, tol):
    assert solve(fun, [0.0, 0], tol=tol).fun == pytest.approx(least, abs=1e-4)


def test_a_cliff_is_followed_along_its_edge():
    def fun(x):
        return jnp.where(x.sum() > 2, 1e6, ((x - jnp.array([2, 1])) ** 2).sum())

    assert 0.499 < solve(fun, [-1.0, 0]).fun < 0.52


def test_it_stays_inside_unless_told_otherwise():
    seen = []

    def fun(x):
        seen.append(x[0])
        return math.sqrt(abs(x[0])) + (x[1] - 0.5) ** 2

    assert solve(jzo.blackbox(fun), [0.7, 0.1], (0, 1), 600).fun < 1e-3
    assert 0 <= min(seen) <= max(seen) <= 1
    result = solve(jzo.blackbox(fun), [0.7, 0.1], (0, 1), 600, keep_feasible=False)
    assert min(seen) < 0 <= result.x[0]


def test_a_stop_returns_what_the_callback_saw():
    result = solve(
        rosenbrock,
        [-1.2, 1],
        callback=lambda report: report.value < 0.01,
        callback_every=1,
    )
    assert result.num_evals < 1000
    assert result.fun < 0.01


def test_a_restart_finds_a_deeper_minimum():
    def fun(x):
        return jnp.minimum(((x - 1) ** 2).sum(), ((x - 2) ** 2).sum() / 2 - 0.5)

    result = solve(fun, [0.9, 0.9], max_evals=6000)
    assert result.state.restarts > 0
    assert result.fun == pytest.approx(-0.5, abs=1e-4)


def test_active_bounds_agree_with_scipy():
    rng = np.random.default_rng(0)
    matrix, target = rng.standard_normal((12, 6)), rng.standard_normal(12)
    truth = scipy.optimize.nnls(matrix, target)[0]
    assert (truth == 0).any()
    result = solve(
        lambda x: ((matrix @ x - target) ** 2).sum(), np.ones(6), (0, np.inf)
    )
    np.testing.assert_allclose(result.x, truth, atol=2e-3)


def true_cost(z):
    return abs(z[0] - 1) + 3 * (z[1] - z[0] ** 2) ** 2 + abs(z[2])


def restated(x, key, unit, origin, shared, unshared):
    z = (x - origin) / unit
    bits = jax.lax.bitcast_convert_type(x, np.uint32).sum()
    own = jax.random.normal(jax.random.fold_in(key, bits))
    return true_cost(z) + shared * z @ jax.random.normal(key, (3,)) + unshared * own


def three(elements):
    return st.lists(elements, min_size=3, max_size=3).map(np.array)


@pytest.mark.usefixtures("optimised")
@given(
    unit=three(st.integers(-6, 6).map(lambda power: 10.0**power)),
    shift=three(st.sampled_from([0.0, 1.0, -30.0, 1000.0])),
    looseness=st.sampled_from([5.0, 1e3, 1e8, np.inf]),
    start=st.sampled_from([(-1.0, 2.0, 3.0), (0.0, 0.0, 0.0), (1.0, 1.0, 0.0)]),
    noise=st.sampled_from([(0.0, 0.0), (0.3, 0.0), (0.0, 0.03)]),
    key=st.integers(0, 1000),
)
@settings(max_examples=150)
def test_no_statement_of_a_problem_ends_above_its_start(
    unit, shift, looseness, start, noise, key
):
    """The last start is the minimum, where a noisy run must not be called a failure."""
    origin, start = np.float32(shift * unit), np.array(start)
    result = jzo.minimize(
        restated,
        np.float32(origin + unit * start),
        key=key,
        args=(np.float32(unit), origin, *noise),
        constraint=jzo.box(origin - looseness * unit, origin + looseness * unit),
        max_evals=4000,
    )
    assert result.success
    assert (
        true_cost((result.x - origin) / unit)
        <= true_cost(start) + 0.1 * any(noise) + 1e-3
    )
