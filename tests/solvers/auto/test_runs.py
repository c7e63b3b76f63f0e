import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from benchmarks.quality import named
from tests.support import q

TARGET = np.array([1.0, -2.0, 0.5, 3.0], np.float32)


def kinked(x, key, target, factor, shared, unshared):
    """`unshared` noise is keyed by x too, so a common key cannot cancel it."""
    bits = jax.lax.bitcast_convert_type(x, np.uint32).sum()
    draw = jax.random.normal(jax.random.fold_in(key, bits))
    offset = x - target + shared * jax.random.normal(key, x.shape)
    return factor * (abs(offset).sum() + unshared * draw)


def solve(target=TARGET, factor=1.0, shared=0.0, unshared=0.0, max_evals=8000):
    args = target, factor, shared, unshared
    result = jzo.minimize(kinked, np.zeros(4), key=0, args=args, max_evals=max_evals)
    assert result.success
    return result


def test_multiplying_the_objective_changes_nothing():
    plain = solve(shared=0.1)
    for factor in 2.0**-20, 2.0**20:  # exact in floating point
        np.testing.assert_allclose(
            solve(factor=factor, shared=0.1).x, plain.x, atol=1e-6
        )
    for factor in 1e-6, 1e6:
        np.testing.assert_allclose(solve(factor=factor).x, TARGET, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"target": 2000 * TARGET}, 0.05),
        ({"target": 2000 * TARGET, "unshared": 1.0}, 1),
        ({"target": TARGET / 1e4}, 1e-8),
        ({"shared": 0.3}, 0.1),  # 800 samples leave about 0.013 in each variable
        ({"unshared": 0.3}, 0.15),
        ({"max_evals": 400}, 0.2),
    ],
)
def test_it_needs_no_hint_about_distance_noise_or_budget(options, error):
    np.testing.assert_allclose(
        solve(**options).x, options.get("target", TARGET), atol=error
    )


def test_it_reports_that_noise_widened_its_probes():
    quiet, loud = solve().history, solve(unshared=0.3).history
    assert loud.smoothing.min() > 100 * quiet.smoothing.min()
    assert (loud.batch_size == 4).all()
    assert (loud.learning_rate > 0).any()


def test_it_takes_scales_from_a_box():
    sides = np.array([1e-3, 1e4])
    result = jzo.minimize(
        lambda x: q(x / sides),
        sides,
        key=0,
        constraint=jzo.box(0, sides),
        max_evals=500,
    )
    np.testing.assert_allclose(result.x / sides, 0.3, atol=0.01)


def test_curvature_pays_on_an_ill_conditioned_problem():
    x0 = np.zeros(named.ILL_SIZE)
    result = jzo.minimize(named.ill_conditioned, x0, key=0, max_evals=named.ILL_EVALS)
    assert named.ill_conditioned_mean(result.x) < 1e-8 * named.ill_conditioned_mean(x0)


def test_a_smooth_valley_is_followed_to_its_end():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result = jzo.minimize(rosenbrock, [-1.2, 1], key=0, max_evals=3000)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "region",
    [
        jzo.box(-1, 1),
        jzo.simplex(),
        jzo.l1_ball(),
        jzo.intersection(jzo.l2_ball(), jzo.affine([1, 1, 1, 1], 0.5)),
    ],
    ids=["box", "simplex", "l1_ball", "intersection"],
)
def test_active_constraints_give_the_projected_gradient_fixed_point(region):
    factor = np.random.default_rng(0).standard_normal((4, 4))
    hessian = factor @ factor.T + 0.1 * np.eye(4)

    def fun(x):
        return (x - TARGET) @ hessian @ (x - TARGET) / 2

    x = jzo.minimize(fun, np.zeros(4), key=0, constraint=region, max_evals=5000).x
    assert np.linalg.norm(hessian @ (x - TARGET)) > 0.5
    np.testing.assert_allclose(region(x - 0.1 * hessian @ (x - TARGET)), x, atol=1e-3)


@pytest.mark.parametrize(
    ("n", "max_evals", "share"), [(400, 4e4, 0.01), (100_000, 6e3, 0.985)]
)
@pytest.mark.usefixtures("optimised")
def test_many_variables_in_a_box(n, max_evals, share):
    target = jnp.linspace(-2, 2, n)

    def fun(x):
        return ((x - target) ** 2).mean()

    region, x0 = jzo.box(-1, 1), np.zeros(n)
    result = jzo.minimize(fun, x0, key=0, constraint=region, max_evals=max_evals)
    least = fun(region(target))
    assert fun(result.x) - least < share * (fun(x0) - least)


def test_a_huge_penalty_value_is_kept_out_of():
    def fun(x):
        return jnp.where(x.sum() > 1, 1e9, ((x - 1) ** 2).sum())

    result = jzo.minimize(fun, [-2, 0, 1, -1], key=0, max_evals=5000)
    assert result.success
    assert result.fun < 3.5  # from 14, towards 2.25 on the edge


def test_rare_large_gradients_are_not_clipped_into_a_bias():
    def fun(x, key):  # least at the 99% quantile
        return x + 100 * jnp.maximum(jax.random.normal(key) - x, 0)

    assert jzo.minimize(fun, 0.0, key=0, max_evals=1e5).x == pytest.approx(
        2.326, abs=0.15
    )


@pytest.mark.parametrize("chance", [1 / 3, 0.03])
def test_a_sample_that_mostly_repeats_is_not_taken_for_the_only_one(chance):
    def fun(x, key, chance):  # the mean of the shift is 1
        return (x - (jax.random.uniform(key) < chance) / chance) ** 2

    result = jzo.minimize(fun, -9.0, key=0, args=(chance,), max_evals=50_000)
    assert result.x == pytest.approx(1, abs=0.25)


def test_a_start_near_the_edge_of_the_domain():
    result = jzo.minimize(
        lambda x: (x - jnp.log(x)).sum(), [1e-3, 1e-3], key=0, max_evals=3e3
    )
    np.testing.assert_allclose(result.x, 1, atol=0.02)


def test_a_skewed_objective_is_minimised_in_the_mean():
    def fun(x, key):  # the median shift is 1
        return ((x - jnp.exp(jax.random.normal(key, x.shape))) ** 2).sum()

    result = jzo.minimize(fun, np.zeros(4), key=0, max_evals=20_000)
    assert result.x.mean() == pytest.approx(np.exp(0.5), abs=0.12)


@pytest.mark.parametrize(("batch", "chunk"), [(2, None), (50, None), (50, 16)])
def test_it_takes_a_batch_size(batch, chunk):
    solver, args = jzo.auto(batch, chunk_size=chunk), (TARGET, 1.0, 0.3, 0.0)
    result = jzo.minimize(
        kinked, np.zeros(4), key=0, args=args, solver=solver, max_evals=20_000
    )
    assert (result.history.batch_size == batch).all()
    assert result.state.num_evals == result.state.num_iters * (2 * batch + 2)
    np.testing.assert_allclose(result.x, TARGET, atol=0.1)


def test_a_large_batch_has_a_sample_for_each_frame():
    session = jzo.AskTell(np.zeros(3), key=0, solver=jzo.auto(7), max_evals=5000)
    counts = np.unique(session.ask().seeds, return_counts=True)[1]
    assert sorted(counts) == [2, 6, 8]  # the check pair goes with the first frame


@pytest.mark.parametrize("batch", [0, 2.5, "8"])
def test_a_bad_batch_size_is_named(batch):
    with pytest.raises((TypeError, ValueError), match="batch_size"):
        jzo.auto(batch)


def test_a_scale_sets_the_first_probes():
    session = jzo.AskTell([5.0, 5.0], key=0, scale=[1e-3, 10], max_evals=1000)
    reach = abs(np.array(session.ask().points) - 5).max(0)
    np.testing.assert_allclose(reach, [4e-4, 4])


def test_an_idle_variable_does_not_wander_far():
    def fun(x, key):
        return abs(x[0] - 3 - jax.random.normal(key))

    assert abs(jzo.minimize(fun, [1.0, 1.0], key=0, max_evals=20_000).x[1]) < 1e3
