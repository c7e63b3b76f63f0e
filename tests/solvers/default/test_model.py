"""Whole runs of `surrogate`, and of `auto` where it uses a model."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jzo
from tests.solvers.default.runs import rosenbrock


def valley(x):
    return (x[0] / 1e3 - 2) ** 2 + 30 * (1e4 * x[1] - x[0] / 1e3) ** 2


def bowl(x):
    return ((x - 1) ** 2).sum()


def solve(fun, x0=(0.0, 0.0), max_evals=150, key=0, solver=None, **options):
    options |= {"solver": solver or jzo.surrogate(), "max_evals": max_evals}
    return jzo.minimize(jzo.blackbox(fun), list(x0), key=key, **options)


def test_a_badly_scaled_valley_takes_few_evaluations():
    result = solve(valley, [500.0, 1e-4], 100)
    np.testing.assert_allclose(result.x, [2e3, 2e-4], rtol=1e-3)
    assert result.success


def test_it_learns_noise_that_no_seed_shares():
    rng = np.random.default_rng(0)
    runs = [solve(lambda x: bowl(x) + 0.1 * rng.normal(), key=key) for key in range(5)]
    # The least of 150 noisy values is typically 0.05 above the minimum.
    assert np.median([bowl(run.x) for run in runs]) < 0.01


def test_common_random_numbers_cancel_noise_that_would_hide_everything():
    def fun(x, seed):
        return bowl(x) + 30 * np.random.default_rng(seed).normal()

    assert np.median([bowl(solve(fun, key=key).x) for key in range(3)]) < 0.05


@pytest.mark.slow
def test_it_finds_the_minimiser_of_a_skewed_mean_and_not_the_median():
    def fun(x, seed):
        return (x[0] - np.random.default_rng(seed).lognormal()) ** 2 + (x[1] - 1) ** 2

    found = np.mean([solve(fun, max_evals=400, key=key).x[0] for key in range(8)])
    assert found == pytest.approx(scipy.stats.lognorm(1).mean(), abs=0.3)  # median 1


def test_it_sees_noise_that_most_samples_do_not_show():
    def fun(x, seed):
        return bowl(x - 10 * (np.random.default_rng(seed).random() < 0.1))

    assert all(solve(fun, key=key).state.search.noise.matters for key in range(4))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e3, 1e6, 1e30])
def test_it_keeps_out_of_a_region_where_fun_fails(bad):
    for key in range(2):
        result = solve(lambda x: bad if x[0] > 1.2 or x[1] < -0.1 else bowl(x), key=key)
        assert bowl(result.x) < 1e-15


def test_it_leaves_a_start_that_fails():
    def fun(x):
        return np.nan if x[0] > 4 else bowl(x)

    for start in 5.0, 9.0:
        result = solve(fun, [start, 3.0], 120)
        assert bowl(result.x) < 1e-5
        assert result.num_dropped < 30


def test_it_gets_past_a_first_sample_on_which_fun_always_fails():
    seeds = []

    def fun(x, seed):
        seeds.append(seed)
        return np.nan if seed == seeds[0] else bowl(x)

    assert bowl(solve(fun).x) < 1e-5


def test_failures_at_random_do_no_harm():
    rng = np.random.default_rng(0)
    assert bowl(solve(lambda x: np.nan if rng.random() < 0.2 else bowl(x)).x) < 1e-4


def test_a_function_that_always_fails_is_no_success():
    assert solve(lambda x: np.nan).status == jzo.Status.NOT_FINITE


def test_tol_stops_it_and_a_long_run_stays_at_the_minimum():
    result = solve(bowl, max_evals=500, tol=1e-2)
    assert (result.status, bowl(result.x) < 1e-4) == (jzo.Status.CONVERGED, True)
    assert bowl(solve(bowl, max_evals=600).x) < 1e-10


@pytest.mark.parametrize(
    ("region", "expected"),
    [(jzo.l2_ball(1), [0.5**0.5] * 2), (jzo.box([1e-6, 2], [1e3, 3]), [1, 2])],
    ids=["ball", "box"],
)
def test_it_calls_fun_only_inside_the_set(region, expected):
    seen = []
    result = solve(lambda x: seen.append(x) or bowl(x), [0.1, 0.1], constraint=region)
    np.testing.assert_allclose(result.x, expected, atol=5e-3)
    np.testing.assert_allclose(
        jax.vmap(region)(np.array(seen)), seen, rtol=1e-5, atol=1e-6
    )


def test_a_batch_asks_for_that_many_distinct_pairs():
    run = jzo.AskTell([0.0, 0.0], key=0, solver=jzo.surrogate(4), max_evals=122)
    sizes = []
    for _ in range(12):
        ask = run.ask()
        sizes.append(len(np.unique(ask.points, axis=0)))
        run.tell(ask, map(bowl, ask.points))
    assert np.median(sizes) >= 7  # a point that was evaluated before is left out
    assert bowl(run.result().x) < 1e-4


def test_known_evaluations_save_the_first_ones():
    points = np.random.default_rng(0).uniform(-2, 3, (20, 2))
    values = [*map(bowl, points[:-1]), None]
    warm = solve(bowl, max_evals=12, solver=jzo.surrogate(known=(points, values)))
    assert bowl(warm.x) < min(values[:-1]) / 50 < bowl(solve(bowl, max_evals=12).x)


def test_known_points_may_be_a_list_of_trees_and_outside_the_set():
    points = [{"a": 9.0, "tag": "x"}, {"a": 0.5, "tag": "x"}]
    options = {"constraint": jzo.box(0, 1), "max_evals": 9, "key": 0}
    solver = jzo.surrogate(known=(points, [-5.0, 1.0]))
    run = jzo.AskTell({"a": 0.0, "tag": "x"}, solver=solver, **options)
    assert run.ask().points[0] == pytest.approx({"a": 0.5, "tag": "x"})


@pytest.mark.parametrize(
    "known",
    [
        3,
        ([[0, 0]], [1, 2]),
        ([[0, 0, 0]], [1]),
        ([{"a": 1}], [1]),
        ([[np.nan, 0]], [1]),
    ],
)
def test_bad_known_evaluations_are_explained(known):
    with pytest.raises((TypeError, ValueError), match="known"):
        solve(bowl, solver=jzo.surrogate(known=known))


def test_it_refuses_too_many_variables_and_names_the_solver_to_use():
    with pytest.raises(ValueError, match=r"at most 40 variables.*jzo\.auto"):
        solve(lambda x: pytest.fail("called"), np.zeros(41))


@pytest.mark.slow
def test_it_runs_in_a_sweep_in_float32():
    def fun(x, key):
        return jnp.abs(x - 1).sum() + 0.01 * jax.random.normal(key)

    options = {"settings": [{}], "seeds": 2, "max_evals": 100}
    runs = jzo.sweep(fun, jnp.zeros(2), solver=jzo.surrogate, **options)
    np.testing.assert_allclose(runs.x, 1, atol=0.05)


def test_more_budget_never_hurts_auto_across_its_switches():
    budgets, options = [150, 300, 310, 900, 930], {"solver": jzo.auto()}
    runs = [solve(rosenbrock, [-1.2, 1.0], budget, **options) for budget in budgets]
    assert max(run.fun for run in runs[1:]) < 1e-7
    assert all(run.num_evals <= limit for run, limit in zip(runs, budgets, strict=True))


@pytest.mark.slow
def test_auto_goes_on_from_a_model_under_any_larger_budget(tmp_path):
    def fun(x, seed):
        return bowl(x - 0.1 * np.random.default_rng(seed).normal(size=2))

    options = {"solver": jzo.auto(), "checkpoint": tmp_path}
    first, second, third = (
        solve(fun, max_evals=budget, **options) for budget in (60, 400, 3000)
    )
    assert first.num_evals < second.num_evals < third.num_evals <= 3000
    chex.assert_trees_all_equal(first.history.value[:20], third.history.value[:20])
    np.testing.assert_allclose(third.x, 1, atol=0.03)
