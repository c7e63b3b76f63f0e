import numpy as np
import pytest

from jzo._solvers.default.methods import two_point
from jzo._solvers.default.methods.protocol import Context, Values, mirrored
from jzo._solvers.default.region import Frame, round_region

pytestmark = pytest.mark.usefixtures("numpy_only")
# The directions are the axes, so that the estimate on a quadratic is its gradient.
CONTEXT = Context(*[None] * len(Context._fields))._replace(
    frame=Frame(np.eye(2)), unshared=0.0
)


def steps(fun, count):
    """The regions of a descent from 0, with probes of length 0.1."""
    region = round_region(np.zeros(2), 0.1 / 2**0.5)
    method = two_point.TwoPointDescent.init(None, None, region)
    for _ in range(count):
        plus, minus = fun(mirrored(CONTEXT, region))
        values = Values(plus, minus, np.nan, np.zeros(2, bool))
        method, region, *_ = method.tell(CONTEXT, region, values)
        yield region


def bowl(x):
    return ((x - [3, -4]) ** 2).sum(-1) / 2


def test_its_steps_are_dogs_with_the_present_distance(monkeypatch):
    monkeypatch.setattr(two_point, "CLIP", 1e9)
    x, average, squares = np.zeros(2), np.zeros(2), 0
    for k, region in enumerate(steps(bowl, 30), 1):
        gradient = x - [3, -4]
        squares += gradient @ gradient
        distance = max(np.linalg.norm(average), np.linalg.norm(x), 0.1)
        x = x - two_point.GAIN * distance * gradient / squares**0.5
        average += (x - average) / max(k / two_point.AVERAGING, 2)
        np.testing.assert_allclose([region.centre, region.candidate], [x, average])
    assert np.linalg.norm(x) > 1


def test_it_steps_away_from_a_side_that_fails():
    def fun(x):
        return np.where(x[..., 0] > 0, np.inf, bowl(x))

    [region] = steps(fun, 1)
    assert region.centre[0] < 0 and region.centre[1] < 0


def test_one_pair_on_a_cliff_does_not_stop_it():
    heights = iter(1e12 * (np.arange(300) == 5))

    def fun(x):
        return bowl(x) + next(heights) * np.array([[1, 0], [0, 0]])

    *_, region = steps(fun, 300)
    assert bowl(region.candidate) < bowl(np.zeros(2)) / 10
