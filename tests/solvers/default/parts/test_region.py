import numpy as np
import pytest

from jzo._solvers.default.region import Metric, random_frame, round_region

pytestmark = pytest.mark.usefixtures("numpy_only")
BASIS = np.eye(6) + 0.3 * np.random.default_rng(0).normal(size=(6, 6))
METRIC = Metric(BASIS, np.linalg.inv(BASIS).T)


def frame_of(pairs, seed=0, metric=METRIC):
    draws = np.random.default_rng(seed).normal(size=(pairs, 6))
    return random_frame(metric, draws / np.linalg.norm(draws, axis=1, keepdims=True))


def test_the_dual_stays_the_transposed_inverse():
    v, s, logarithms = np.random.default_rng(1).normal(size=(3, 6))
    new = METRIC.sheared(v, s).stretched(np.exp(logarithms))
    expected = np.diag(np.exp(logarithms)) @ (np.eye(6) + np.outer(v, s)) @ BASIS
    np.testing.assert_allclose(new.basis, expected)
    np.testing.assert_allclose(new.dual, np.linalg.inv(expected).T)


@pytest.mark.parametrize("pairs", [1, 4, 6, 14])
def test_a_frame_is_orthonormal_in_the_metric(pairs):
    frame, weights = frame_of(pairs), np.arange(1.0, pairs + 1)
    units = frame.directions @ np.linalg.inv(BASIS)
    np.testing.assert_allclose(np.linalg.norm(units, axis=1), 1)
    np.testing.assert_allclose(
        units[:6] @ units[:6].T, np.eye(min(pairs, 6)), atol=1e-12
    )
    np.testing.assert_allclose(frame.whitened(weights, 6), weights @ units, atol=1e-12)


@pytest.mark.parametrize("pairs", [4, 6])
def test_turning_a_frames_rows_moves_no_point_and_keeps_the_covariance(pairs):
    frame, w = frame_of(pairs), np.arange(6.0)
    turned = frame.placed(frame.rows, METRIC)
    np.testing.assert_allclose(turned.basis.T @ turned.basis, BASIS.T @ BASIS)
    np.testing.assert_allclose(turned.dual, np.linalg.inv(turned.basis).T)
    np.testing.assert_allclose(frame.turned(w) @ turned.basis, w @ BASIS)


@pytest.mark.parametrize("metric", [METRIC, None], ids=["metric", "none"])
@pytest.mark.parametrize("pairs", [2, 6, 14])
def test_a_frames_gradient_is_unbiased(pairs, metric):
    gradient = np.array([1.0, -2, 0, 0.5, 3, -1])
    frames = [frame_of(pairs, seed, metric) for seed in range(2000)]
    estimates = np.array([one.gradient(one.directions @ gradient) for one in frames])
    errors = estimates.std(0) / len(frames) ** 0.5
    assert (abs(estimates.mean(0) - gradient) < 4 * errors + 1e-9).all()


def test_the_candidate_is_the_mean_of_the_centres():
    region, centres = round_region(np.zeros(6), 1.0), BASIS
    for mass, centre in enumerate(centres, 1):
        region = region.moved(centre, mass)
    np.testing.assert_allclose(region.candidate, centres.mean(0))
