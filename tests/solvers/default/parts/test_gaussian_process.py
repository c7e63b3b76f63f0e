import numpy as np
import pytest
import scipy.linalg
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from jzo._solvers.default.methods import gaussian_process as gp

RNG = np.random.default_rng(0)
Z, POINTS = RNG.uniform(-1, 1, (20, 3)), RNG.uniform(-1, 1, (5, 3))
TARGETS = np.c_[np.sin(3 * Z[:, 0]) + Z[:, 1], Z.prod(1)]
VARIANCES = np.array([0.8, 0.5, 0.2, 0.3, 0.1, 0.01])
KERNEL = gp.Kernel(VARIANCES, np.array([[-0.3, 0.2, 0], [0.2, 0.1, 0], [0, 0, -1]]))


def data_at(z, **changes):
    ones = np.ones(len(z))
    data = gp.Data(z, ones > 0, np.zeros((len(z),) * 2, bool), ones, np.False_)
    return data._replace(**changes)


def prediction(kernel, data, targets):
    return gp.fit(kernel, data, targets, 0.0)[0].predict(POINTS)[:2]


def test_the_posterior_agrees_with_scikit_learn(call):
    lengths, dot = np.array([0.7, 2, 1.3]), kernels.DotProduct(0, "fixed")
    prior = 1 + 0.8 * kernels.Matern(lengths, nu=2.5) + 0.5 * dot + 0.2 * dot**2
    reference = GaussianProcessRegressor(prior, alpha=0.01, optimizer=None)
    expected, deviation = reference.fit(Z, TARGETS).predict(POINTS, return_std=True)
    kernel = gp.Kernel(VARIANCES, -np.diag(np.log(lengths)))
    mean, variance = call(prediction, kernel, data_at(Z), TARGETS)
    np.testing.assert_allclose(mean, expected, atol=1e-7)
    np.testing.assert_allclose(variance, deviation[:, 0] ** 2, atol=1e-7)


def test_shared_samples_replicas_and_empty_rows_agree_with_dense_formulas(call):
    samples, is_usable = np.arange(20) // 4, np.arange(20) % 7 > 0
    shares, replicas = samples[:, None] == samples, 2.0 ** (samples % 3)
    stretch, z = scipy.linalg.expm(KERNEL.log_stretch), Z[is_usable]

    def matern(a, b):
        return kernels.Matern(nu=2.5)(a @ stretch, b @ stretch)

    def prior(a, b):
        return 1 + 0.8 * matern(a, b) + 0.5 * a @ b.T + 0.2 * (a @ b.T) ** 2

    noise = shares * (0.3 + 0.1 * matern(Z, Z)) + 0.01 * np.eye(20)
    covariance = (prior(Z, Z) + noise * 4 / replicas)[np.ix_(is_usable, is_usable)]
    gains = np.linalg.solve(covariance, prior(z, POINTS)).T
    data = data_at(Z, is_usable=is_usable, shares=shares, replicas=replicas)
    mean, variance = call(prediction, KERNEL, data, TARGETS)
    np.testing.assert_allclose(mean, gains @ TARGETS[is_usable], atol=1e-7)
    expected = np.diag(prior(POINTS, POINTS) - gains @ prior(z, POINTS))
    np.testing.assert_allclose(variance, expected, atol=1e-7)


@pytest.mark.usefixtures("numpy_only")
@pytest.mark.parametrize("point", [POINTS[0], Z[3]], ids=["between", "at a trial"])
def test_the_expansion_agrees_with_finite_differences(point):
    process = gp.fit(KERNEL, data_at(Z), TARGETS, 0.0)[0]
    steps, mix = 1e-4 * np.eye(3), np.array([0.7, -2])

    def slopes(at):
        return (process.mean(at + steps) - process.mean(at - steps)) / 2e-4

    values, jacobian, hessian = process.expansion(point)
    bends = [(slopes(point + step) - slopes(point - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(values, process.mean(point[None])[0])
    np.testing.assert_allclose(jacobian, slopes(point), atol=1e-6)
    np.testing.assert_allclose(hessian(process.weights @ mix), bends @ mix, atol=1e-2)


def learnt(data, targets):
    kernel = gp.first_kernel(data.z.shape[1])
    for _ in range(40):
        kernel = gp.fit(kernel, data, targets[:, None], 0.0)[1]
    return kernel


@pytest.mark.usefixtures("numpy_only")
def test_refitting_finds_the_noise_and_the_direction_that_matters():
    rng = np.random.default_rng(1)
    z = rng.uniform(-1, 1, (120, 3))
    kernel = learnt(data_at(z), np.sin(4 * z[:, 0]) + 0.2 * rng.normal(size=120))
    stretches = np.diag(scipy.linalg.expm(kernel.log_stretch))
    assert kernel.variances[gp.NOISE] == pytest.approx(0.04, rel=0.4)
    assert stretches[0] > 3 * stretches[1:].max()


@pytest.mark.usefixtures("numpy_only")
def test_refitting_tells_a_shared_level_from_noise():
    rng, samples = np.random.default_rng(1), np.arange(120) // 4
    z, levels = rng.uniform(-1, 1, (120, 3)), rng.normal(size=30)
    data = data_at(z, shares=samples[:, None] == samples)
    variances = learnt(data, z[:, 0] + levels[samples]).variances
    assert variances[gp.SHARED_LEVEL] == pytest.approx(levels.var(), rel=0.3)
    assert variances[gp.NOISE] < 1e-3
