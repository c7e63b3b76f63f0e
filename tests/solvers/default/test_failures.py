"""The search learns where calls fail."""

import numpy as np
import pytest

import jzo
from tests.solvers.default.runs import solve
from tests.support import slowly


def fenced(x):
    """Where it is finite, its least value is 0.09."""
    return np.nan if x[0] > 0.6 else ((x - [0.9, 0.7, 0.2]) ** 2).sum()


def timing_out(x):
    if x[0] > 0.6:
        raise TimeoutError
    return fenced(x)


@pytest.mark.parametrize(("max_evals", "value"), [(60, 0.105), slowly(300, 0.093)])
def test_it_ends_at_the_edge_of_a_region_that_fails(max_evals, value):
    runs = [solve(fenced, [0.3, 0.5, 0.5], (0, 1), max_evals, key) for key in range(5)]
    assert 0.0899 < np.median([run.fun for run in runs]) < value
    assert np.median([run.num_dropped for run in runs]) < max_evals / 2


def test_a_dropped_error_counts_as_a_nan():
    options = {
        "x0": [0.3, 0.5, 0.5],
        "key": 0,
        "constraint": jzo.box(0, 1),
        "max_evals": 60,
    }
    expected = jzo.minimize(jzo.blackbox(fenced), **options)
    result = jzo.minimize(jzo.blackbox(timing_out, on_error="drop"), **options)
    np.testing.assert_array_equal(result.x, expected.x)
    assert result.num_dropped == expected.num_dropped > 0


def test_a_start_near_the_edge_of_the_domain():
    def fun(x):
        return (x - np.log(x)).sum() if x.min() > 0 else np.nan

    np.testing.assert_allclose(solve(fun, [1e-3, 1e-3], max_evals=3000).x, 1, atol=0.02)
