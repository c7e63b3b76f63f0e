import jax
import numpy as np
import pytest

import jzo
from tests.support import q


def linear(x, key, slope):
    return x @ (slope + jax.random.normal(key, x.shape))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "size", "bounded"),
    [
        (1, 0.0, False),
        (1, 0.3, False),
        (20, 0.0, False),
        (20, 0.2, False),
        (20, 3.0, False),
        (20, 0.0, True),
        (20, 0.4, True),
    ],
)
def test_the_interval_covers_at_its_stated_rate(n, size, bounded):
    slope = size * np.resize([1.0, -1.0], n)
    truth = np.linalg.norm(np.minimum(slope, 0) if bounded else slope)
    options = {"args": (slope,), "smoothing": 0.1, "max_evals": 1280, "confidence": 0.9}
    options["constraint"] = jzo.box(0) if bounded else None
    found = [
        jzo.stationarity(linear, np.zeros(n), key=key, **options) for key in range(400)
    ]
    coverage = np.mean([one.lower <= truth <= one.upper for one in found])
    assert coverage > 0.9 - 2.5 * (0.9 * 0.1 / 400) ** 0.5
    assert coverage < 0.97 or bounded or size == 0
    if size == 0 and n == 20:  # a plain norm would be about 0.79 without the bounds
        assert np.median([one.residual for one in found]) < 0.25


def test_the_residual_follows_its_definition_at_any_point():
    x, options = np.array([0.9, 3.0]), {"key": 0, "smoothing": 0.01, "beta": 4.0}
    truth = 4 * np.linalg.norm(x - np.clip(x - 2 * (x - 0.3) / 4, 0.8, 1))
    found = jzo.stationarity(q, x, constraint=jzo.box(0.8, 1), **options)
    assert found.residual == pytest.approx(truth, rel=1e-4)


def test_a_slope_lost_in_the_rounding_of_the_value_is_not_certified():
    found = jzo.stationarity(lambda x: 1e6 + x.sum(), [0, 0], key=0, smoothing=0.01)
    assert found.lower <= 2**0.5 <= found.upper


def test_a_kink_is_certified_for_a_black_box_within_its_budget():
    calls = []
    fun = jzo.blackbox(lambda x: calls.append(x) or abs(x).sum())
    found = jzo.stationarity(fun, [1e-4, 0], key=0, smoothing=0.1, max_evals=1000)
    assert found.upper < 0.01
    assert found.num_evals == len(calls) <= 1000


@pytest.mark.parametrize(
    ("fun", "x", "options", "message"),
    [
        (lambda x: x * np.nan, 1.0, {}, "not finite"),
        (q, 1e9, {}, "Precision"),
        (q, 1.0, {"max_evals": 10}, "max_evals must be"),
        (q, 1.0, {"confidence": 95}, "between 0 and 1"),
    ],
)
def test_nothing_is_certified_without_evidence(fun, x, options, message):
    with pytest.raises(ValueError, match=message):
        jzo.stationarity(fun, x, key=0, smoothing=0.01, **options)
