"""The running estimates on which the controller decides."""

import numpy as np
import pytest

from jzo._solvers.default.incumbent import first_incumbent
from jzo._solvers.default.noise import no_noise
from jzo._solvers.default.state import Residual

pytestmark = pytest.mark.usefixtures("numpy_only")


def normals(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("lead", [-3, 0, 3])
def test_a_candidate_wins_only_by_a_clear_paired_lead(lead):
    incumbent = first_incumbent(np.zeros(1), np.ones(1))
    for k, row in enumerate(1e3 * normals(14, 1)):
        incumbent = incumbent.compare(np.ones(1), row + lead + (-1) ** k, row)
    assert (incumbent.point[0] == 1) == (lead < 0)
    assert incumbent.is_clearly_better == (lead > 0)


def test_noise_is_a_new_value_at_the_same_point_beyond_rounding():
    one, evals = np.ones(1), np.int32(10)
    assert not no_noise().repeat(one, one + 1e-7, 1e-7, evals).is_seen
    seen = no_noise().repeat(one, one + 1e-4, 1e-7, evals)
    assert seen.is_seen and seen.repeat(one, one, 1e-7, evals).is_seen


def test_the_noise_level_forgets_a_wild_gap():
    noise = no_noise()
    for gap in [1e20, np.nan, *abs(normals(150))]:
        noise = noise.twin(np.asarray(gap))
    assert 0.2 < noise.unshared < 3


def test_the_residual_is_a_mean_with_its_standard_error():
    residual = Residual(np.zeros(2), np.zeros(()), np.zeros(()))
    assert residual.error == np.inf
    for mass, gradient in enumerate(5 + normals(200, 2), 1):
        residual = residual.update(gradient, np.asarray(mass, float))
    np.testing.assert_allclose(residual.gradient, 5 + normals(200, 2).mean(0))
    assert residual.error == pytest.approx((2 / 200) ** 0.5, rel=0.2)
