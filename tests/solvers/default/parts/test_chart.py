import numpy as np
import pytest

import jzo
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.chart import chart_of

LOWER, UPPER = np.array([0, -np.inf, 1e-3, -2]), np.array([1, 5, 1e3, np.inf])
WIDTH = np.array([0.2, 3, 1, 0.5])


def chart(scale=None):
    space = ScaledSpace(jzo.box(LOWER, UPPER), scale, keep_feasible=True)
    return chart_of(space, np.ones(4), WIDTH)


def test_the_fold_fills_the_box_and_encode_is_its_inverse(call):
    def there_and_back(z):
        folded = chart().folded(1.0)
        x = folded.decode(z)
        return x, folded.decode(folded.encode(x))

    x, again = call(there_and_back, 20 * np.random.default_rng(0).normal(size=(999, 4)))
    assert (x >= LOWER - 1e-12).all() and (x <= UPPER + 1e-9).all()
    assert x[:, 0].min() < 1e-3 < 0.999 < x[:, 0].max()
    np.testing.assert_allclose(again, x, rtol=1e-9, atol=1e-12)


@pytest.mark.usefixtures("numpy_only")
def test_the_fold_is_the_identity_inside_and_a_parabola_at_a_bound():
    folded, inside = chart().folded(1.0), np.array([0.5, -1e30, 1, 7])
    np.testing.assert_allclose(folded.decode(folded.encode(inside)), inside)
    np.testing.assert_array_equal(folded.encode(inside), chart().encode(inside))
    for gap in -1e-3, 1e-3:
        x = folded.decode((np.array([0, 5, 0, -2]) + gap) / WIDTH)
        expected = np.array([1, -1, 0, 1]) * gap**2 / folded.margin
        np.testing.assert_allclose(x - [0, 5, np.exp(gap), -2], expected, atol=1e-12)


@pytest.mark.usefixtures("numpy_only")
def test_only_a_positive_range_of_decades_gets_a_logarithm():
    x = np.full(4, 0.5)
    np.testing.assert_allclose(chart().encode(x) * WIDTH, [0.5, 0.5, np.log(0.5), 0.5])
    np.testing.assert_allclose(chart(scale=2.0).encode(x) * WIDTH, x)
    z = chart().encode(x)
    slopes = (chart().decode(z + 1e-6) - chart().decode(z - 1e-6)) / 2e-6
    np.testing.assert_allclose(chart().derivative(x), slopes, rtol=1e-6)


@pytest.mark.usefixtures("numpy_only")
def test_an_integer_on_a_bound_is_as_likely_as_the_others():
    box, x = jzo.box(np.zeros(1), np.full(1, 3.0)), np.ones(1)
    space = ScaledSpace(box, None, keep_feasible=True, is_whole=x > 0)
    z = np.arange(-8, 8, 0.01)[:, None] + 0.005
    points = chart_of(space, x, x).folded(1.0).point(z)
    assert np.bincount(points[:, 0].astype(int)).tolist() == [400] * 4
