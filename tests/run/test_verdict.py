"""The verdict on a run, against the true values of objectives that are known."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from jzo._solvers.vrg import Vrg
from tests.support import EVERY_SOLVER, SOLVERS, over, q

X0, BEST = np.float32([0.9, -1.0]), np.float32([0.3, 0.3])
VRG, DIVERGED = SOLVERS["vrg_zo"], jzo.Status.DIVERGED
KEYS = jnp.arange(100)


class Keeper(Vrg):
    keeps_start = True


class Listener(Keeper):
    values_new_point = True

    def has_seen_noise(self, state):
        return True


def keeper(rate, kind=Keeper):
    return kind(**vars(jzo.vrg_zo(rate, 0.01, 8)))


def mixed(x, key, weights):
    """One program for many objectives, all least at 0.3."""
    bowl, kink, shaken, shared, unshared = weights
    shake, level = jax.random.split(key)
    own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x, np.uint32).sum())
    d = x - 0.3 + shaken * jax.random.normal(shake, x.shape)
    noise = shared * jax.random.normal(level) + unshared * jax.random.normal(own)
    return bowl * (d**2).sum() + kink * abs(d).sum() + noise


def weights(bowl=1, kink=0, shaken=0, shared=0, unshared=0):
    return np.float32([bowl, kink, shaken, shared, unshared])


@jax.jit(static_argnames="max_evals")
def many(solver, x0, weights, max_evals=10_000):
    options = {"args": (weights,), "solver": solver, "max_evals": max_evals}
    box = jzo.box(-2, 2)
    return jax.vmap(
        lambda key: jzo.minimize(mixed, x0, key=key, constraint=box, **options)
    )(KEYS)


def on_host(fn, x0=X0, solver=VRG, **options):
    options = {"key": 0, "max_evals": 1000} | options
    return jzo.minimize(jzo.blackbox(fn), x0.astype(float), solver=solver, **options)


@pytest.mark.slow
def test_initial_fun_is_at_the_projected_start_on_the_samples_of_fun():
    result = many(VRG, np.float32([5, -1]), weights(shared=10))
    rise = jax.vmap(q)(result.x) - q(np.array([2.0, -1.0]))
    np.testing.assert_allclose(result.fun - result.initial_fun, rise, atol=1e-4)
    assert np.std(result.initial_fun) == pytest.approx(10 / 48**0.5, rel=0.2)
    assert (result.num_evals - result.state.num_evals).max() <= 100


def test_every_front_end_has_initial_fun():
    def fn(x, seed):
        return q(x) + seed % 10

    run = jzo.AskTell(X0.astype(float), key=0, solver=VRG, max_evals=1000)
    while not run.done:
        ask = run.ask()
        run.tell(ask, map(fn, ask.points, ask.seeds))
    for result in run.result(), on_host(fn):
        assert result.fun - result.initial_fun == pytest.approx(q(result.x) - q(X0))
    runs = jzo.sweep(
        q,
        X0,
        solver=lambda rate: jzo.vrg_zo(rate, 0.01, 8),
        settings={"rate": [0.1]},
        seeds=2,
        max_iters=3,
        devices=jax.devices()[:1],
    )
    np.testing.assert_allclose(runs.initial_fun, [[q(X0)] * 2], rtol=1e-6)
    np.testing.assert_array_equal(runs.to_pandas().initial_fun, runs.initial_fun[0])


@pytest.mark.slow
@over("wrap", {"jax": lambda fun: fun, "blackbox": jzo.blackbox})
def test_the_start_is_evaluated_only_with_what_is_left_over(wrap):
    def run(solver, budget):
        x0 = X0.astype(float)
        result = jzo.minimize(wrap(q), x0, key=0, solver=solver, max_evals=budget)
        return result.num_iters, result.num_evals, np.isnan(result.initial_fun)

    assert run(VRG, 33) == (2, 33, True)
    assert run(VRG, 34) == (2, 34, False)
    assert run(keeper(0.1), 33) == (1, 18, False)
    assert run(keeper(0.1), 1) == (0, 1, True)


@over(
    "noise",
    {
        "none": {},
        "shaken": {"shaken": 0.1},
        "shared": {"shared": 100},
        "unshared": {"unshared": 0.01},
    },
)
def test_a_run_that_ends_above_its_start_has_diverged(noise):
    """The step is unstable, and the box keeps the rise modest."""
    result = many(jzo.vrg_zo(2.0, 0.01, 8), X0, weights(**noise))
    rise = jax.vmap(q)(result.x) - q(X0)
    assert (rise > 1.5).sum() > 50
    assert (result.status[rise > 1.5] == DIVERGED).all()
    assert result.success[rise < 0].all()


AT_THE_MINIMUM = {
    "shaken": {"shaken": 1},
    "shaken kink": {"bowl": 0, "kink": 1, "shaken": 0.1},
    "kink": {"bowl": 0, "kink": 1},
    "kink under shared noise": {"bowl": 0, "kink": 1, "shared": 1},
    "unshared": {"unshared": 0.01},
}


@pytest.mark.slow
@over("case", AT_THE_MINIMUM)
@pytest.mark.parametrize("budget", [100, 10_000])
def test_jitter_around_the_minimum_is_no_failure(budget, case):
    result = many(VRG, BEST + 1e-7, weights(**case), budget)
    assert (jax.vmap(q)(result.x) > 1e-8).mean() > 0.5
    # Noise that no pair cancels takes about one run in 70 beyond the allowance.
    assert result.success.mean() >= (0.95 if "unshared" in case else 1)


@pytest.mark.slow
def test_jitter_off_the_corner_that_is_best_is_no_failure():
    def run(key):
        solver, box = jzo.vrg_zo(0.01, 0.001, 1), jzo.box(0, 1)
        options = {"solver": solver, "constraint": box, "max_iters": 100}
        return jzo.minimize(lambda x: x[0] + 10 * x[1], [0, 0], key=key, **options)

    result = jax.vmap(run)(KEYS)
    assert (result.fun > 0.1).sum() > 10
    assert result.success.mean() > 0.98
    assert "above initial_fun" in result.message[result.fun.argmax()]


@pytest.mark.parametrize("budget", [33, 34, 300, 1000])
def test_a_modest_rise_is_noticed_with_few_samples_of_a_plain_function(budget):
    options = {"solver": jzo.vrg_zo(3.0, 0.01, 8), "constraint": jzo.box(-9, 9)}
    assert jzo.minimize(q, X0, key=0, max_evals=budget, **options).status == DIVERGED
    if budget > 33:
        assert on_host(q, max_evals=budget, **options).status == DIVERGED


@pytest.mark.slow
def test_a_solver_that_keeps_its_start_returns_it_with_its_value():
    result = many(keeper(2.0), X0, weights(shaken=0.1))
    kept = (result.x == X0).all(1)
    assert result.success.all()
    assert kept.sum() > 50
    assert (jax.vmap(q)(result.x) < q(X0) + 0.2).all()
    np.testing.assert_array_equal(result.fun[kept], result.initial_fun[kept])
    assert ["x is the start" in one for one in result.message] == kept.tolist()


def test_noise_alone_does_not_bring_back_the_start():
    result = many(keeper(1e-6), X0, weights(unshared=1))
    assert (result.x != X0).any(1).all()


@over("wrap", {"jax": lambda fun: fun, "blackbox": jzo.blackbox})
def test_without_noise_the_least_rise_brings_back_the_start(wrap):
    """Smoothing moves this minimum by less than the length of a probe."""

    def lopsided(x):
        return (2 * abs(x) - x).sum()

    x0 = np.zeros(2)
    result = jzo.minimize(wrap(lopsided), x0, key=0, solver=keeper(1e-3), max_evals=99)
    assert 0 < lopsided(result.state.x) < 0.01
    assert (result.x.tolist(), result.fun, result.success) == ([0, 0], 0, True)


def test_a_solver_can_say_that_there_is_noise_and_which_point_it_valued():
    seen = []
    result = on_host(q, solver=keeper(0.1, Listener), callback=seen.append)
    assert result.fun_stderr == np.inf
    np.testing.assert_array_equal(seen[0].probed_x, seen[0].x)


def test_samples_that_tie_claim_no_zero_error():
    def rare(x, seed):
        return q(x) + (seed % 1000 == 0)

    assert on_host(rare).fun_stderr == np.inf
    rng = np.random.default_rng(0)
    quiet_at_the_answer = on_host(lambda x: q(x) + (x[1] == -1) * rng.random())
    assert quiet_at_the_answer.fun_stderr == np.inf
    assert on_host(q).fun_stderr == 0


@pytest.mark.parametrize("tol", [None, 1e-3])
@over("solver", {"vrg_zo": VRG, "keeper": keeper(0.1)})
def test_changes_that_rounding_hides_are_no_success(solver, tol):
    result = on_host(lambda x: np.float32(1e9 + q(x)), solver=solver, tol=tol)
    assert (result.success, result.status) == (False, jzo.Status.PRECISION_LOST)
    assert "flat" in result.message
    assert "float32" in result.message


def test_a_flat_wanderer_comes_back_to_its_start():
    class Wanderer(Keeper):
        def answer(self, state):
            return state.point + 1

    for value, success in (3.0, True), (1e9, False):
        result = on_host(lambda x, value=value: value, solver=keeper(0.1, Wanderer))
        assert (result.x.tolist(), result.success) == (X0.tolist(), success)
        assert "flat" in result.message


def test_a_minimum_or_a_bound_is_not_taken_for_flatness():
    assert on_host(lambda x: 1e9 + x @ x, np.zeros(2)).success
    assert on_host(lambda x: 1e9 + x[0], np.zeros(1), constraint=jzo.box(0, 1)).success


def test_the_message_tells_of_many_dropped_pairs():
    def run(period):
        return on_host(lambda x, seed: q(x) if seed % period else np.nan)

    result = run(5)
    assert f"{result.num_dropped} pairs were dropped" in result.message
    result = run(100)
    assert result.num_dropped > 0
    assert "dropped" not in result.message


def test_the_message_names_the_leaves_that_were_held_still():
    x0 = {"w": X0, "batch": 8, "fee": decimal.Decimal(1), "label": "a", "flag": True}
    fun = jzo.blackbox(lambda x: q(x["w"]))
    with pytest.warns(UserWarning, match="`batch`"):
        result = jzo.minimize(fun, x0, key=0, solver=VRG, max_iters=1)
    assert result.message.endswith("held still, as only floats move: batch, fee.")


def test_a_callback_is_told_where_its_value_was_measured():
    def stop(report):
        assert report.value == pytest.approx(q(report.probed_x) + 1e-4, abs=1e-6)
        return report.value < 0.01

    result = on_host(q, callback=stop)
    assert (result.fun < 0.01, result.message) == (True, "Stopped by the callback.")
    result = on_host(q, solver=EVERY_SOLVER["gfm"], callback=stop)  # an earlier iterate
    assert result.fun > 0.01
    assert "above the last value that the callback saw" in result.message
