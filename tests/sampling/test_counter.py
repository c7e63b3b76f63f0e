import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jzo._sampling import counter

pytestmark = pytest.mark.usefixtures("strict")

KEY = counter.root_key(7)


@pytest.mark.parametrize("word", [int, jnp.uint32])
@pytest.mark.parametrize(
    ("words", "expected"),
    [  # the known answers of Random123
        ((0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 4, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_its_known_answers(word, words, expected):
    found = counter.threefry(*map(word, words))
    assert tuple(map(int, found)) == expected


def test_every_form_of_a_key_is_the_same_key():
    for key in jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jnp.int32(7):
        np.testing.assert_array_equal(counter.root_key(key), KEY)
    np.testing.assert_array_equal(jax.jit(counter.root_key)(7), KEY)
    assert not np.array_equal(counter.root_key(7 + 2**32), KEY)


@pytest.mark.parametrize("key", [None, 1.5, "0", True, np.zeros(3, int)])
def test_anything_else_is_refused_as_a_key(key):
    with pytest.raises(TypeError, match="key must be an int"):
        counter.root_key(key)


@pytest.mark.parametrize("n", [5, 500])
def test_normals_are_normal_and_depend_only_on_their_place(n):
    rows = 200_000 // n
    draws = np.reshape(counter.normals(KEY, 3, 0, rows, n), (rows, n))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    later = np.ravel(counter.normals(KEY, 4, 0, rows, n))
    for a, b in (draws[1:], draws[:-1]), (draws[:, 1:], draws[:, :-1]), (draws, later):
        assert abs(np.mean(a.ravel() * b.ravel())) < 0.01
    part = np.reshape(counter.normals(KEY, 3, 7, 2, n), (2, n))
    np.testing.assert_allclose(part, draws[7:9], rtol=1e-6)


def test_samples_have_distinct_keys_and_uniform_rows():
    index = jnp.arange(300)
    keys = jax.vmap(lambda k: counter.sample_keys(KEY, k, index))(index).ravel()
    assert len(np.unique(jax.random.key_data(keys), axis=0)) == 300**2
    uniforms = jax.vmap(jax.random.uniform)(keys)
    assert scipy.stats.kstest(uniforms, "uniform").pvalue > 1e-3
    rows = counter.row_indices(KEY, 0, jnp.arange(70_000), 7)
    assert scipy.stats.chisquare(np.bincount(rows, minlength=7)).pvalue > 1e-3
