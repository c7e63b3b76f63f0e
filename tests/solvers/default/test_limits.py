"""Runs under `subject_to=`."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jzo
from benchmarks.call_centre import simulator
from tests.support import over, slowly

WIDE = jzo.box(-100, 100)


def solve(fun, x0, lower=None, upper=None, **options):
    """`fun` returns its value and one output, called `g`."""
    options = {"key": 0, "constraint": WIDE, "max_evals": 200} | options
    limits = jzo.box(lower, upper)
    return jzo.minimize(jzo.blackbox(fun), x0, subject_to=limits, **options)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-np.inf, 1), (-np.inf, 9), (3, 3), (2.5, np.inf)],
    ids=["active", "slack", "equality", "outside a disc"],
)
def test_without_noise_it_agrees_with_slsqp(lower, upper):
    limit = optimize.NonlinearConstraint(lambda x: x @ x, lower, upper)
    expected = optimize.minimize(valley, [0.5, 0.5], constraints=limit, tol=1e-14)
    result = solve(lambda x: (valley(x), {"g": x @ x}), [0.5, 0.5], lower, upper)
    assert result.success
    assert result.message.endswith("budget.")
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)
    assert lower - 1e-8 <= result.aux["g"] <= upper + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("value", "output"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(value, output):
    result = solve(
        lambda x: (value * x.sum(), {"g": output * (x @ x)}), [3, 9], None, 2 * output
    )
    np.testing.assert_allclose(result.x, -1, atol=1e-4)


def test_kinks_failures_and_a_start_that_fails():
    def fun(x):
        value = abs(x[0] - 2) + 3 * abs(x[0] - x[1] - 0.2)
        return value if x[0] > -1 else np.nan, {"g": x @ x}

    result = solve(fun, [-1.2, 1.0], None, 1, max_evals=400)
    assert result.success
    np.testing.assert_allclose(result.x, [0.8, 0.6], atol=1e-3)


def test_tol_stops_it_only_at_a_solution():
    result = solve(
        lambda x: (x.sum(), {"g": x @ x}), [3, 9], None, 2, tol=1e-4, max_evals=400
    )
    assert result.status == jzo.Status.CONVERGED
    np.testing.assert_allclose(result.x, -1, atol=1e-3)


def test_an_impossible_limit_fails_and_says_by_how_much():
    result = solve(lambda x: (x.sum(), {"g": x @ x + 5}), [3, 9], None, 2)
    assert (result.success, result.status) == (False, jzo.Status.INFEASIBLE)
    assert "The mean of `g` is 5, which is 3 too high." in result.message


def test_an_output_that_is_never_finite_fails():
    assert not solve(lambda x: (x.sum(), {"g": np.nan}), [3, 9], None, 2).success


def test_a_constant_objective_gives_a_point_within_the_limits():
    result = solve(
        lambda x: (7.0, {"g": ((x - [4, -3]) ** 2).sum()}), [0, 0], None, 0.5
    )
    assert (result.success, result.fun) == (True, 7)
    assert ((result.x - [4, -3]) ** 2).sum() <= 0.5 + 1e-4


@pytest.mark.slow
def test_a_limit_that_is_only_yes_or_no_is_followed():
    def fun(x):  # least at −√3
        return -x.sum(), {"g": x @ x <= 1}

    options = {"constraint": None, "max_evals": 3000}
    runs = [solve(fun, np.zeros(3), 1, key=key, **options) for key in range(3)]
    assert all(run.success and run.x @ run.x <= 1 for run in runs)
    assert np.median([run.fun for run in runs]) < -1.70


def test_the_model_alone_takes_limits():
    result = solve(
        lambda x: (x.sum(), {"g": x @ x}), [3, 9], None, 2, solver=jzo.surrogate()
    )
    np.testing.assert_allclose(result.x, -1, atol=1e-3)


def test_a_limit_that_does_not_fit_and_another_solver_are_refused():
    def fun(x):
        return x.sum(), {"g": x @ x}

    with pytest.raises(ValueError, match=r"subject_to does not fit .*\['g'\]"):
        solve(fun, [3, 9], {"typo": 1})
    with pytest.raises(ValueError, match="subject_to needs the default solver"):
        solve(fun, [3, 9], 1, solver=jzo.vrg_zo(0.1, 0.1, 2))
    with pytest.raises(TypeError, match="must return a pair"):
        solve(lambda x: x.sum(), [3, 9], 1)


def covered(x, seed):
    need = 2 * np.exp(0.3 * np.random.default_rng(seed).normal())
    return x[0] + 2 * x[1], {"g": x[0] * x[1] >= need}


NOISY = {"constraint": jzo.box(0, 10), "max_evals": 1700}


@pytest.mark.slow
@pytest.mark.parametrize("x0", [[5, 5], [0.3, 0.3]], ids=["always", "never"])
@pytest.mark.parametrize("key", [0, slowly(1)])
def test_a_chance_constraint_from_a_start_where_all_samples_tie(x0, key):
    result = solve(covered, x0, 0.95, key=key, **NOISY)
    chance = stats.norm.cdf(np.log(result.x.prod() / 2) / 0.3)
    least = 4 * np.exp(0.15 * stats.norm.ppf(0.95))
    assert result.success
    assert chance > 0.93
    assert result.fun < 1.06 * least
    assert result.fun_stderr == 0
    assert "at its limit within sampling error" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_a_chance_that_saturates_does_not_lose_it(key):
    """A step past the narrow band in which samples differ must be taken back."""

    def fun(x, seed):
        limit = 4 * np.exp(0.02 * np.random.default_rng(seed).normal())
        return (x[0] - 1) ** 2 + 8 / (x[1] + 0.1), {"g": x.sum() > limit}

    result = solve(fun, [1.5, 2], None, 0.1, key=key, **NOISY)
    assert result.success
    assert 3.8 < result.x.sum() < 3.93


def test_the_mean_is_limited_and_not_each_sample():
    """A penalty on each sample would keep far from the limit, as the noise is large."""

    def fun(x, seed):
        z = np.random.default_rng(seed).normal(size=3)
        return ((x - 2 - z[:2] / 3) ** 2).sum(), {"g": x.sum() * (1 + z[2] / 2)}

    result = solve(fun, [0.5, 5], None, 2, **NOISY)
    np.testing.assert_allclose(result.x, 1, atol=0.1)


def test_a_chance_that_is_just_out_of_reach_fails():
    def fun(x, seed):
        cost, outputs = covered(x, seed)
        return cost, {"g": outputs["g"] & (seed % 100 < 86)}

    result = solve(fun, [5, 5], 0.95, **NOISY)
    assert result.status == jzo.Status.INFEASIBLE
    assert "too low" in result.message


def test_calls_are_counted_seeds_are_shared_and_a_checkpoint_resumes(tmp_path):
    calls = []

    def fun(x, seed):
        calls.append(seed)
        return covered(x, seed)

    whole = solve(fun, [5, 5], 0.95, **NOISY)
    assert len(calls) == whole.num_evals <= 1700
    assert len(set(calls)) < 0.6 * len(calls)
    options = NOISY | {"checkpoint": tmp_path}
    solve(covered, [5, 5], 0.95, callback=lambda seen: seen.num_iters == 9, **options)
    np.testing.assert_array_equal(solve(covered, [5, 5], 0.95, **options).x, whole.x)
    with pytest.raises(ValueError, match="a run under subject_to"):
        jzo.minimize(jzo.blackbox(covered), [5, 5], key=0, has_aux=True, **options)


SETS = {
    "ball": (jzo.l2_ball(1, jnp.array([3.0, 0])), None, [3 - 0.6, 0.8]),
    "halfspace in a simplex": (jzo.halfspace([1, -3], 0), jzo.simplex(2), [0, 2]),
}


@over("case", SETS)
def test_other_sets(case):
    limits, region, expected = case
    result = jzo.minimize(
        jzo.blackbox(lambda x: (((x - [0, 4]) ** 2).sum(), x)),
        [1.9, 0.1],
        key=0,
        subject_to=limits,
        constraint=region,
        max_evals=200,
    )
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=2e-3)


def portfolio(x, key):
    outputs = {"total": x.sum() + jax.random.normal(key) / 10, "note": jnp.nan}
    return ((x - 2) ** 2).sum(), outputs


@pytest.mark.slow
def test_under_jit_vmap_and_strict_checks_with_the_limit_traced(strict):
    def run(limit):
        limits = jzo.box(None, {"total": limit})
        options = {"constraint": jzo.box(0, 5), "subject_to": limits, "max_evals": 900}
        return jzo.minimize(portfolio, jnp.ones(2), key=0, **options)

    result = jax.jit(jax.vmap(run))(jnp.array([1.0, 9.0, -1.0]))
    np.testing.assert_allclose(result.x, [[0.5] * 2, [2] * 2, [0] * 2], atol=0.03)
    assert result.success.tolist() == [True, True, False]
    assert "`total`" in result.message[2]


@pytest.mark.slow
def test_init_and_update_take_the_steps_of_minimize_on_a_mesh():
    options = {"subject_to": jzo.box(None, {"total": 1})}
    problem, solver = jzo.Problem(portfolio, **options), jzo.auto()
    state = solver.init(problem, jnp.ones(2), key=0, max_iters=6)
    for _ in range(6):
        state, _ = solver.update(problem, state)
    mesh = jax.make_mesh((4,), ("batch",))
    result = jzo.minimize(
        portfolio, jnp.ones(2), key=0, max_iters=6, mesh=mesh, **options
    )
    chex.assert_trees_all_close(state.x, result.x, atol=1e-3)


@pytest.mark.slow
def test_many_variables(optimised):
    target = jnp.linspace(1, 2, 100)
    result = jzo.minimize(
        lambda x: (((x - target) ** 2).sum(), x.mean()),
        jnp.zeros(100),
        key=0,
        subject_to=jzo.box(None, 0.5),
        max_evals=20_000,
    )
    assert result.success
    assert result.fun == pytest.approx(100, rel=0.03)


@pytest.mark.slow
def test_whole_numbers_without_noise_agree_with_enumeration():
    gains, weights = np.array([10, 13, 7, 8, 15]), np.array([5, 7, 4, 5, 9])
    plans = np.array(list(itertools.product(range(4), repeat=5)))
    result = solve(
        lambda x: (-gains @ np.sqrt(x), {"g": weights @ x}),
        [0] * 5,
        upper=41,
        constraint=jzo.box(0, 3),
        integer=True,
        max_evals=600,
    )
    best = (np.sqrt(plans) @ gains)[plans @ weights <= 41].max()
    assert result.fun == pytest.approx(-best)


def test_a_real_variable_makes_up_for_a_whole_one():
    result = solve(
        lambda x: (3 * x[0] + x[1] ** 2, {"g": x[0] * x[1]}),
        [20, 10],
        20.5,
        constraint=jzo.box(0, 50),
        integer=[True, False],
        max_evals=400,
    )
    count = min(range(1, 30), key=lambda k: 3 * k + (20.5 / k) ** 2)
    np.testing.assert_allclose(result.x, [count, 20.5 / count], rtol=1e-6)


@pytest.mark.slow
def test_a_call_centre_meets_its_service_level_near_the_least_cost():
    result = jzo.minimize(
        jzo.blackbox(simulator.day),
        simulator.START,
        key=0,
        constraint=jzo.box(*simulator.BOUNDS),
        subject_to=jzo.box({"service": simulator.SERVICE_LEVEL}),
        integer=True,
        max_evals=simulator.BUDGET,
    )
    days = [simulator.day(result.x, 2**31 + i)[1]["service"] for i in range(1000)]
    assert result.success
    assert np.mean(days) > simulator.SERVICE_LEVEL - 0.004
    assert result.fun <= 1.03 * simulator.WAGES @ [6, 12, 14, 10, 15, 8, 9, 4]
