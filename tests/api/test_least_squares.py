"""Fits, against scipy and against closed forms."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize

import jzo

T = np.linspace(0, 4, 25)
NOISE = 0.05 * np.random.default_rng(0).normal(size=len(T))
Y = 5 * np.exp(-0.8 * T) + 1 + NOISE
START = np.array([3.0, 0.5, 0.5])
LINE = np.stack([np.ones_like(T), T], 1)


def decay(x, xp=np):
    return x[0] * xp.exp(-x[1] * xp.asarray(T)) + x[2] - xp.asarray(Y)


def line(x):
    return LINE @ x - (2 + 3 * T + NOISE)


def fit(fn, x0=START, box=None, **options):
    options = {"key": 0, "max_evals": 120} | options
    return jzo.least_squares(jzo.blackbox(fn, **box or {}), x0, **options)


def errors_of(jacobian, fun, n):
    covariance = np.linalg.inv(jacobian.T @ jacobian) * fun / (len(jacobian) - n)
    return np.sqrt(np.diag(covariance))


@pytest.fixture(scope="module")
def reference():
    x, covariance = scipy.optimize.curve_fit(lambda _, *x: decay(x), T, 0 * T, START)
    return x, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize(("budget", "beside"), [(60, 3), (120, 6)])
def test_it_agrees_with_curve_fit_within_its_budget(
    budget, beside, reference, compilations
):
    calls = []
    result = fit(lambda x: calls.append(x) or decay(x), max_evals=budget)
    np.testing.assert_allclose(result.x, reference[0], rtol=1e-3)
    np.testing.assert_allclose(result.x_stderr, reference[1], rtol=1e-3)
    np.testing.assert_array_equal(result.residuals, decay(result.x))
    assert result.fun == pytest.approx((result.residuals**2).sum())
    assert result.initial_fun == pytest.approx((decay(START) ** 2).sum())
    assert len(calls) == result.num_evals <= budget
    moved = [(x != result.x).sum() for x in calls[-beside - 1 :]]
    assert moved[1:] == [1] * beside != moved[:-1]
    assert (result.aux, result.success, compilations) == (None, True, [])


def test_trees_outputs_and_held_leaves_keep_their_structure(reference):
    def misfit(x):
        r = decay([*x["curve"], x["floor"]])
        return {"early": pandas.Series(r[:2], ["a", "b"]), "late": list(r[2:])}, {
            "top": r[0]
        }

    curve = pandas.Series(START[:2], ["size", "rate"])
    x0 = {"curve": curve, "floor": 0.5, "held": 7.0, "tag": "x"}
    result = fit(misfit, x0, has_aux=True, frozen={"held": True})
    errors = pickle.loads(pickle.dumps(result)).x_stderr
    assert errors["curve"]["rate"] == pytest.approx(reference[1][1], rel=1e-3)
    assert (errors["held"], errors["tag"]) == (0, "x")
    assert result.residuals["late"].shape == (23,)
    assert result.aux == {"top": result.residuals["early"]["a"]}
    assert "x_stderr=" in repr(result)


@pytest.mark.parametrize("budget", [80, 160])
def test_a_variable_that_the_data_do_not_fix_has_an_infinite_error(budget):
    def misfit(x):
        return np.exp(-x[0] * x[1] * T) + x[2] - (np.exp(-0.8 * T) + 1 + NOISE)

    result = fit(misfit, np.array([0.5, 3.0, 0.5, 1.0]), max_evals=budget)
    assert np.isinf(result.x_stderr).tolist() == [True, True, False, True]
    jacobian = np.stack([T * np.exp(-result.x[:2].prod() * T), 1 + 0 * T], 1)
    expected = errors_of(jacobian, result.fun, 4)[1]
    assert result.x_stderr[2] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("budget", "tolerance"), [(60, 0.05), (120, 0.005)])
def test_a_simulator_that_prints_seven_digits_gets_its_errors(
    budget, tolerance, reference
):
    def misfit(x):
        return np.array([float(f"{one:.6e}") for one in decay(x) + Y]) - Y

    found = fit(misfit, max_evals=budget).x_stderr
    np.testing.assert_allclose(found, reference[1], rtol=tolerance)


def test_no_more_residuals_than_variables_fix_nothing():
    assert np.isinf(fit(lambda x: x - 1, max_evals=30).x_stderr).all()


def test_a_budget_too_tight_for_differences_says_so():
    result = fit(decay, max_evals=11)
    assert np.isnan(result.x_stderr).all()
    assert "x_stderr is NaN" in result.message


def test_variables_of_very_different_sizes_all_get_their_errors(reference):
    units = np.array([1e7, 1e-6, 1])
    result = fit(lambda x: decay(x / units), START * units)
    np.testing.assert_allclose(result.x_stderr / units, reference[1], rtol=1e-3)


@pytest.mark.parametrize("budget", [40, 80])
def test_the_differences_stay_inside_a_box(budget):
    def misfit(x):
        assert x[1] <= 2
        return line(x)

    result = fit(misfit, [1.0, 1.0], constraint=jzo.box(-9, [9, 2]), max_evals=budget)
    assert result.x[1] == pytest.approx(2)
    np.testing.assert_allclose(
        result.x_stderr, errors_of(LINE, result.fun, 2), rtol=1e-5
    )


def test_a_variable_with_equal_bounds_has_no_error():
    result = fit(line, [0.0, 1.0], constraint=jzo.box(0, [0, 9]), max_evals=40)
    expected = errors_of(LINE[:, 1:], result.fun, 2)
    np.testing.assert_allclose(result.x_stderr, [0, *expected], rtol=1e-5)


def test_on_a_simplex_the_errors_are_those_along_it():
    parts = np.random.default_rng(1).normal(size=(len(T), 3))
    data = parts @ [0.2, 0.3, 0.5] + NOISE
    result = fit(lambda x: parts @ x - data, np.ones(3) / 3, constraint=jzo.simplex())
    expected = errors_of(parts[:, :2] - parts[:, 2:], result.fun, 3)
    np.testing.assert_allclose(result.x_stderr[:2], expected, rtol=1e-4)


def test_a_whole_variable_moves_by_one():
    result = fit(line, [0, 0], integer=True, max_evals=80)
    assert result.x.tolist() == [2, 3]
    np.testing.assert_allclose(result.x_stderr, errors_of(LINE, result.fun, 2))


def test_a_side_that_fails_is_done_without():
    best = fit(line, [1.0, 1.0]).x

    def misfit(x):
        return line(x) * (np.nan if x[1] > best[1] + 1e-6 else 1)

    result = fit(misfit, best, box={"on_error": "drop"}, max_evals=60)
    np.testing.assert_allclose(
        result.x_stderr, errors_of(LINE, result.fun, 2), rtol=1e-5
    )


def test_a_limit_on_an_output_holds_and_is_named_when_it_cannot():
    def misfit(x):
        return line(x), {"slope": x[1], "square": x[1] ** 2}

    result = fit(misfit, [1.0, 1.0], subject_to=jzo.box(None, {"slope": 2}))
    np.testing.assert_allclose(result.x, [4 + NOISE.mean(), 2], rtol=1e-3)
    broken = fit(
        misfit, [1.0, 1.0], subject_to=jzo.box(None, {"square": -1}), max_evals=40
    )
    assert "The mean of `square`" in broken.message


def moments(x, seed):
    """Its mean is 0 at x = 2. Its mean square is least at x = 1."""
    return x * (1 + np.random.default_rng(seed).normal(size=12)) - 2


def test_a_noisy_fit_is_unbiased_where_the_mean_of_the_squares_is_not():
    result = fit(moments, 0.5, max_evals=1000)
    squares = jzo.blackbox(lambda x, seed: (moments(x, seed) ** 2).sum())
    biased = jzo.minimize(squares, 0.5, key=0, max_evals=1000)
    assert result.x == pytest.approx(2, abs=0.15)
    assert biased.x == pytest.approx(1, abs=0.15)
    assert result.fun == pytest.approx((result.residuals**2).sum())
    assert result.fun < 6
    assert result.initial_fun == pytest.approx(12 * 1.5**2, rel=0.1)


def test_the_start_is_compared_by_the_norm_of_the_mean_too():
    """By the mean of the squares, it is twice as good as the answer."""
    assert fit(moments, 1.0, max_evals=1000).x == pytest.approx(2, abs=0.15)


def test_the_error_of_fun_is_that_of_the_norm_of_the_mean():
    def misfit(x, seed):
        return 0.3 + np.random.default_rng(seed).normal(size=50)

    runs = [fit(misfit, 0.0, key=key, max_evals=800, max_iters=0) for key in range(60)]
    claimed = np.sqrt(np.mean([run.fun_stderr**2 for run in runs]))
    assert 0.8 < claimed / np.std([run.fun for run in runs]) < 1.5


@pytest.mark.parametrize("is_shared", [True, False])
def test_noise_does_not_pass_for_a_slope(is_shared):
    rng = np.random.default_rng(0)

    def misfit(x, seed):
        source = np.random.default_rng(seed) if is_shared else rng
        return line(x[:2]) + 0.05 * source.normal(size=len(T))

    result = fit(misfit, np.ones(3), max_evals=200)
    assert result.x_stderr[2] == np.inf
    np.testing.assert_allclose(
        result.x_stderr[:2], errors_of(LINE, result.fun, 3), rtol=0.2
    )


def test_another_solver_sees_the_squares_and_warns_of_noise():
    solver = jzo.vrg_zo(2e-3, 1e-3, 2)
    result = fit(line, [2.0, 2.9], solver=solver, max_evals=400)
    np.testing.assert_allclose(
        result.x_stderr, errors_of(LINE, result.fun, 2), rtol=1e-5
    )
    assert result.fun < result.initial_fun / 10
    with pytest.warns(UserWarning, match="mean of the squares"):
        fit(moments, 0.5, solver=solver, max_evals=8)


def test_a_vectorized_or_logged_function_gives_the_same_fit(tmp_path):
    expected, log = fit(decay, max_evals=60), {"log": tmp_path / "calls.jsonl"}
    for result in [
        fit(
            lambda xs: np.stack(list(map(decay, xs))),
            box={"vectorized": True},
            max_evals=60,
        ),
        fit(decay, box=log, max_evals=60),
        fit(lambda x: 1 / 0, box=log, max_evals=60),
    ]:
        np.testing.assert_array_equal(result.x_stderr, expected.x_stderr)


@pytest.mark.slow
def test_workers_give_the_same_fit():
    def misfit(x):
        return np.array([x[0] - 1, x[0] ** 2 - 2])

    found, expected = (fit(misfit, [3.0], {"workers": n}, max_evals=20) for n in (2, 1))
    assert found.x_stderr == expected.x_stderr


def test_a_fit_goes_on_from_a_result_or_a_checkpoint(tmp_path, reference):
    first = fit(decay, max_evals=40, checkpoint=tmp_path)
    again = fit(lambda x: 1 / 0, max_evals=40, checkpoint=tmp_path)
    np.testing.assert_array_equal(again.x_stderr, first.x_stderr)
    for result in fit(decay, resume=first), fit(decay, checkpoint=tmp_path):
        np.testing.assert_allclose(result.x_stderr, reference[1], rtol=1e-3)
    with pytest.raises(ValueError, match=r"from jzo\.least_squares"):
        jzo.minimize(
            jzo.blackbox(lambda x: x[0]), START, key=0, max_evals=9, resume=first
        )


def test_a_fit_under_a_time_limit_has_errors():
    assert np.isfinite(fit(decay, max_evals=None, max_time=1).x_stderr).all()


@pytest.mark.parametrize(
    ("fn", "options", "words"),
    [
        (lambda x: "high", {}, "residuals as real numbers"),
        (lambda x: x * 1j, {}, "imaginary"),
        (lambda x: np.zeros(0), {}, "residuals as real numbers"),
        (decay, {"has_aux": True}, r"pair \(residuals, outputs\)"),
        (lambda x: np.ones(4 + (x[0] > 3)), {}, "same structure"),
    ],
)
def test_a_wrong_reply_is_explained(fn, options, words):
    with pytest.raises(TypeError, match=words):
        fit(fn, **options)


@pytest.mark.slow
def test_memory_grows_in_proportion_to_the_residuals():
    def peak(m):
        t = np.linspace(0, 4, m)
        tracemalloc.start()
        fit(lambda x: x[0] * np.exp(-x[1] * t) - np.exp(-t), [3.0, 0.5], max_evals=30)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(100_000) < 11 * peak(10_000)


@pytest.mark.slow
def test_a_jax_function_fits_under_jit_vmap_and_strict_promotion(strict, reference):
    def solve(x0):
        known = x0[None] + 0.1, decay(x0 + 0.1, jnp)[None]
        options = {"key": 0, "max_evals": 120, "known": known}
        return jzo.least_squares(lambda x: decay(x, jnp), x0, **options)

    result = jax.jit(jax.vmap(solve))(jnp.array([START, START + 0.2], np.float32))
    np.testing.assert_allclose(result.x, [reference[0]] * 2, rtol=2e-3)
    np.testing.assert_allclose(result.x_stderr, [reference[1]] * 2, rtol=1e-2)
    assert result.residuals.shape == (2, len(T))


@pytest.mark.slow
def test_a_random_jax_function_is_fitted_without_bias(strict):
    def misfit(x, key):
        return x * (1 + jax.random.normal(key, (12,))) - 2

    result = jzo.least_squares(misfit, 0.5, key=0, max_evals=2000)
    assert result.x == pytest.approx(2, abs=0.15)
    assert result.x_stderr == pytest.approx(np.sqrt(result.fun / 11 / 12), rel=0.2)
    assert result.num_evals <= 2000
