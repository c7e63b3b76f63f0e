import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jzo._core.arrays import in_numpy
from jzo._sampling.counter import root_key
from jzo._sampling.directions import KINDS, flip_group_size
from jzo._sampling.sampler import Sampler
from tests.support import directions

pytestmark = pytest.mark.usefixtures("strict")

KEY = jnp.asarray(root_key(0))


def batches(kind, count, n, repeats):
    sampler = Sampler(kind, batch=count).fitted(((n,),))
    draw = jax.vmap(lambda k: sampler.directions(KEY, k, 0).vectors())
    return np.asarray(jax.jit(draw)(jnp.arange(repeats)), float)


@pytest.mark.parametrize("kind", ["sphere", "sign_flip", "orthogonal"])
def test_each_direction_is_uniform_on_the_sphere(kind):
    n = 50
    drawn = batches(kind, 6, n, 4000)
    np.testing.assert_allclose(np.linalg.norm(drawn, axis=-1), 1, rtol=1e-5)
    projection = scipy.stats.beta((n - 1) / 2, (n - 1) / 2, loc=-1, scale=2)
    for axis in np.eye(n)[0], np.eye(n)[-1], np.ones(n) / n**0.5:
        for place in 0, 5:
            assert (
                scipy.stats.kstest(drawn[:, place] @ axis, projection.cdf).pvalue > 1e-3
            )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("optimised")
def test_bias_and_variance_on_a_linear_function_match_their_closed_forms(kind):
    n, count, repeats = 96, 32, 3000
    gradient = np.random.default_rng(0).standard_normal(n)
    gradient /= np.linalg.norm(gradient)
    drawn = batches(kind, count, n, repeats)
    errors = n / count * np.einsum("rj,rjn->rn", drawn @ gradient, drawn) - gradient
    shared = (flip_group_size(n) - 1) * 2 * (n - 1) / (n + 2)
    variance = {
        "sphere": n - 1,
        "rademacher": n - 1,
        "gaussian": n + 1,
        "orthogonal": n - count,
        "sign_flip": n - 1 + shared,
    }[kind] / count
    assert (errors**2).sum(1).mean() == pytest.approx(variance, rel=0.03)
    assert (errors.mean(0) ** 2).sum() < 1.5 * variance / repeats


@pytest.mark.parametrize(("count", "n"), [(3, 7), (7, 7), (17, 7), (3, 1)])
def test_frames_are_orthonormal_for_any_batch(count, n):
    drawn = directions(0, 0, count, n, "orthogonal")
    assert drawn.shape == (count, n)
    for frame in np.split(drawn, range(n, count, n)):
        np.testing.assert_allclose(frame @ frame.T, np.eye(len(frame)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "chunk"), [(30, 4), (1100, 16), (1100, 64)])
def test_a_chunk_is_a_slice_of_the_batch_and_combines_like_one(kind, n, chunk):
    whole = directions(0, 2, 3 * chunk, n, kind)
    sampler = Sampler(kind, n=n, chunk=chunk, batch=3 * chunk)
    weights = np.random.default_rng(0).standard_normal(chunk).astype(np.float32)
    for first in chunk, 2 * chunk:
        part, expected = (
            sampler.directions(KEY, 2, jnp.int32(first)),
            whole[first:][:chunk],
        )
        np.testing.assert_allclose(part.vectors(), expected, atol=1e-5)
        np.testing.assert_allclose(part.combine(weights), weights @ expected, atol=2e-5)


@pytest.mark.parametrize(("count", "n"), [(1, 1), (5, 3), (40, 130)])
def test_numpy_draws_the_default_solvers_directions_as_jax_does(count, n):
    sampler = Sampler("sign_flip", batch=count, chunk_size=40).fitted(((n,),))
    with in_numpy():
        drawn = sampler.directions(np.asarray(KEY), np.int32(7), 0).vectors()
    assert isinstance(drawn, np.ndarray)
    np.testing.assert_allclose(
        drawn, directions(0, 7, count, n, "sign_flip"), atol=1e-5
    )
