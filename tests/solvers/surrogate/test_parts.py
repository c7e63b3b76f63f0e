"""The parts of `surrogate`, against scikit-learn, autodiff and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from jzo._solvers.surrogate import acquisition, tuning
from jzo._solvers.surrogate.archive import empty_archive
from jzo._solvers.surrogate.duels import first_duels
from jzo._solvers.surrogate.kernel import NOISE, SHARED_LEVEL, Kernel, first_kernel
from jzo._solvers.surrogate.process import fitted
from jzo._solvers.surrogate.region import round_region
from jzo._solvers.surrogate.warp import warped

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
Z, POINTS, ERRORS = (
    RNG.normal(size=(80, 2)),
    RNG.normal(size=(5, 2)),
    RNG.normal(size=80),
)
TARGETS, ALL, APART = (
    np.sin(2 * Z[:, 0]) + Z[:, 1] / 3,
    np.ones(80, bool),
    np.eye(80) < 0,
)
LENGTHS = np.array([0.7, 1.9])
KERNEL = Kernel(np.array([1.3, 0.2, 0, 0, 0.05]), np.diag(-np.log(LENGTHS)))


@jax.jit
def fit(kernel, targets, is_usable=ALL, shares=APART):
    return fitted(kernel, Z, targets, is_usable, shares, lambda _: targets)


def learnt(targets, shares=APART):
    kernel = first_kernel(2)
    for _ in range(60):
        kernel = fit(kernel, targets, ALL, shares)[1]
    return kernel


def test_the_posterior_is_scikit_learns():
    is_usable = np.arange(80) % 5 > 0
    process = fit(KERNEL, TARGETS, is_usable)[0]
    kernel = 1 + 1.3 * kernels.Matern(LENGTHS, nu=2.5) + 0.2 * kernels.DotProduct() ** 2
    reference = GaussianProcessRegressor(kernel, alpha=0.05, optimizer=None)
    reference.fit(Z[is_usable], TARGETS[is_usable])
    mean, covariance = reference.predict(POINTS, return_cov=True)
    np.testing.assert_allclose(process.mean(POINTS), mean, atol=1e-6)
    np.testing.assert_allclose(process.covariance(POINTS), covariance, atol=1e-6)
    deviation = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(process.deviation(POINTS), deviation, atol=1e-6)


def test_the_expansion_has_the_derivatives_of_the_posterior():
    process, point = fit(KERNEL, TARGETS)[0], POINTS[0]
    gradient, hessian, covariance = process.expansion(point)

    def mean(x):
        return process.mean(x[None])[0]

    np.testing.assert_allclose(gradient, jax.jit(jax.grad(mean))(point), atol=1e-8)
    np.testing.assert_allclose(hessian, jax.jit(jax.hessian(mean))(point), atol=1e-8)
    steps = 1e-3 * np.vstack([np.eye(2), -np.eye(2)])
    expected = steps.T @ process.covariance(point + steps) @ steps / 4e-12
    np.testing.assert_allclose(covariance, expected, atol=1e-3)


def test_the_kernel_learns_the_noise_and_which_variable_matters():
    kernel = learnt(TARGETS + 0.2 * ERRORS)
    assert kernel.variances[NOISE] ** 0.5 == pytest.approx(0.2, rel=0.25)
    assert kernel.log_stretch[0, 0] > kernel.log_stretch[1, 1] + 0.7


def test_the_kernel_learns_what_a_shared_sample_cancels():
    samples = np.arange(80) // 4
    shares = samples[:, None] == samples[None, :]
    variances = learnt(TARGETS + 0.5 * ERRORS[samples], shares).variances
    assert variances[SHARED_LEVEL] == pytest.approx(0.25 * ERRORS[:20].var(), rel=0.35)
    assert variances[NOISE] < 1e-3


def test_the_warp_is_undone_and_leaves_out_failures_and_wild_values():
    values = jnp.array([3.0, 1.0, 2.0, 50.0, 7.0, jnp.inf, 1e30, 0.0])
    warp, targets, is_usable = warped(values, jnp.arange(8) < 7, jnp.array(False), 0.0)
    assert is_usable.tolist() == [True] * 5 + [False] * 3
    np.testing.assert_allclose(warp.value(targets[:5]), values[:5])
    np.testing.assert_allclose(
        [targets[:5].mean(), targets[:5].std()], [0, 1], atol=1e-12
    )
    assert warp.slope(0.3) == pytest.approx(float(jax.grad(warp.value)(0.3)))


def test_unbiased_targets_are_linear_in_the_values():
    values = jnp.exp(ERRORS / 2)
    warp, targets, _ = warped(values, ALL, jnp.array(True), 0.0)
    change = warp.unbiased(targets, 0.0).mean()
    assert warp.value(0.0) + warp.slope(0.0) * change == pytest.approx(
        float(values.mean())
    )


def test_a_full_archive_gives_up_its_most_remote_rows():
    region, archive = (
        round_region(jnp.zeros(1), jnp.ones(1)),
        empty_archive(jnp.zeros(1)),
    )
    points = jnp.arange(tuning.ARCHIVE, dtype=float)[::-1, None]
    samples = jnp.zeros(len(points), np.int32)
    archive = archive.including(points, points[:, 0], samples, region)
    archive = archive.including(-points[-3:], jnp.full(3, -1.0), samples[:3], region)
    assert archive.points.max() == tuning.ARCHIVE - 4
    assert sorted(archive.nearest(4, region).values.tolist()) == [-1, -1, 0, 1]


def test_newton_steps_go_downhill_within_their_lengths():
    gradient, step = jnp.array([1.0, -2.0]), jnp.array(3.0)
    for curvatures in [4.0, 50.0], [-3.0, 1.0], [0.0, 0.0]:
        steps = acquisition.newton_steps(
            gradient, jnp.diag(jnp.array(curvatures)), step
        )
        assert (steps @ gradient < 0).all()
        assert np.linalg.norm(steps, axis=1).max() <= 2 * 3 * 2**0.5 + 1e-9
        if min(curvatures) > 0:
            np.testing.assert_allclose(steps[-1], [-1 / 4, 2 / 50], rtol=0.03)


def test_an_answer_must_beat_the_start_and_not_clearly_lose_to_a_later_champion():
    def after(differences):
        duels = first_duels(jnp.zeros(1))
        for difference in differences:
            duels = duels.replace(is_on=True)
            duels = duels.including(jnp.ones(1), jnp.array([5 + difference, 5.0]))
        return bool(duels.is_lost), duels.champion.point.item()

    wins, close = [-1.0, -1.1, -1.0], [1.0, -1.0, 0.3, -0.5, 0.1]
    assert after([1.0, 1.2]) == (False, 0)
    assert after(close) == (True, 0)
    assert after(wins) == after(wins + close) == (False, 1)
    assert after([*wins, 1.0, 1.2, 0.9, 1.0]) == (True, 1)


@pytest.mark.parametrize(("loss", "slips"), [(0.5, True), (0.01, False)])
def test_the_search_goes_back_if_it_loses_a_fair_part_of_its_gain(loss, slips):
    duels = first_duels(jnp.zeros(1))
    for difference in -1.0, -1.1, -1.0, loss, 1.1 * loss:
        duels = duels.replace(is_on=True)
        duels = duels.including(jnp.ones(1), jnp.array([5 + difference, 5.0]))
    assert duels.is_slipping == slips
