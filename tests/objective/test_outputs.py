"""`has_aux`: the means of an objective's other outputs."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from tests.support import SOLVERS, noisy, q

X0, VRG = np.array([1.0, -1.0], np.float32), SOLVERS["vrg_zo"]
Pair = collections.namedtuple("Pair", "low high")


def solve(fun, x0=X0, **options):
    defaults = {"key": 0, "solver": VRG, "max_evals": 1000, "has_aux": True}
    return jzo.minimize(fun, x0, **defaults | options)


def day(x, seed):
    draw = np.random.default_rng(seed).normal()
    return q(x) + draw, {"draw": draw, "more": (x * draw, draw > 0)}


def test_a_black_box_reports_the_means_of_its_last_calls_at_the_answer():
    calls = []

    def recorded(x, seed):
        calls.append((x, seed))
        value, outputs = day(x, seed)
        return (np.nan if seed % 4 == 0 else value), outputs

    box = jzo.box(-0.5, 2)
    result = solve(jzo.blackbox(recorded), max_evals=3000, constraint=box)
    assert result.num_evals == len(calls) <= 3000
    np.testing.assert_array_equal(calls[0][0], [1, -0.5])
    last = [call for call in calls if (call[0] == result.x).all()]
    values, outputs = zip(*(day(*call) for call in last if call[1] % 4), strict=True)
    assert 5 < len(values) < len(last)
    assert result.fun == pytest.approx(np.mean(values))
    table = jax.tree.map(lambda *column: np.array(column, float), *outputs)
    assert jax.tree.structure(result.aux) == jax.tree.structure(table)
    for found, error, column in zip(
        *map(jax.tree.leaves, (result.aux, result.aux_stderr, table)), strict=True
    ):
        np.testing.assert_allclose(found, column.mean(0))
        np.testing.assert_allclose(error, column.std(0, ddof=1) / len(column) ** 0.5)
    assert "aux={" in repr(result)


def test_outputs_change_no_step_and_vectorising_changes_nothing():
    def many(points, seeds):
        draws = np.array([np.random.default_rng(seed).normal() for seed in seeds])
        outputs = {"draw": list(draws), "more": (points * draws[:, None], draws > 0)}
        return ((points - 0.3) ** 2).sum(1) + draws, outputs

    limits = {"max_evals": None, "max_iters": 50}
    bare = solve(jzo.blackbox(lambda x, seed: day(x, seed)[0]), has_aux=False, **limits)
    assert bare.aux is bare.aux_stderr is bare._run.assessment.outputs_at_answer is None
    one = solve(jzo.blackbox(day), **limits)
    np.testing.assert_array_equal(one.x, bare.x)
    assert (one.fun, one.num_evals) == (bare.fun, bare.num_evals + 1)
    wide = solve(jzo.blackbox(many, vectorized=True), **limits)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5), wide.aux, one.aux)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        jzo.vrg_zo(0.1, 0.01, 4, chunk_size=1),
        jzo.vrg_zo(0.02, 0.01, 8, directions="low_rank"),
    ],
    ids=["frugal", "low_rank"],
)
def test_a_jax_objective_has_outputs_on_the_samples_of_its_value(solver):
    def fun(x, key):
        value = q(x) + jax.random.normal(key)
        return value, {"twice": 2 * value, "x": x, "is_high": value > 0}

    result = solve(fun, jnp.ones((2, 2)), solver=solver, max_evals=20_000)
    np.testing.assert_allclose(result.x, 0.3, atol=0.01)
    np.testing.assert_array_equal(result.aux["x"], result.x)
    assert result.aux["twice"] == pytest.approx(2 * float(result.fun), rel=1e-4)
    assert result.aux_stderr["twice"] == pytest.approx(
        2 * float(result.fun_stderr), rel=1e-4
    )
    assert result.aux["is_high"] == pytest.approx(0.5, abs=0.15)
    assert result.aux_stderr["is_high"] == pytest.approx(0.05, abs=0.005)


@pytest.mark.slow
def test_outputs_under_jit_vmap_and_strict_checks(strict):
    def fun(x, goal):
        return ((x - goal) ** 2).sum(), Pair(x.min(), x > 1.5)

    results = jax.jit(jax.vmap(lambda goal: solve(fun, args=(goal,))))(
        jnp.array([1.0, 2.0])
    )
    np.testing.assert_allclose(results.aux.low, [1, 2], atol=1e-3)
    np.testing.assert_array_equal(results.aux.high, [[0, 0], [1, 1]])
    np.testing.assert_array_equal(results.aux_stderr.low, 0)


def test_a_problem_with_outputs_takes_the_same_step():
    problems = (
        jzo.Problem(noisy),
        jzo.Problem(lambda x, key: (noisy(x, key), [x, 3]), has_aux=True),
    )
    steps = [VRG.update(one, VRG.init(one, X0, 0))[0].x for one in problems]
    np.testing.assert_allclose(*steps, rtol=1e-5)


def test_outputs_are_the_starts_when_the_start_is_returned():
    calls = iter(range(1000))

    def turncoat(x):  # its minimum moves to the start before the final samples
        return q(x if next(calls) < 80 else x - X0 + 0.3), {"x": x}

    def stop(report):
        if report.num_evals > 70:
            collections.deque(zip(range(80), calls, strict=False))
            return True

    result = solve(jzo.blackbox(turncoat), solver=jzo.auto(), callback=stop)
    assert "x is the start" in result.message
    np.testing.assert_array_equal(result.aux["x"], X0)


def test_a_first_call_that_fails_is_dropped_or_raised():
    calls = []

    def holed(x):
        calls.append(x)
        if (x == X0).all():
            raise ZeroDivisionError
        return q(x), {"sum": x.sum()}

    result = solve(jzo.blackbox(holed, on_error="drop"))
    assert result.num_evals == len(calls) <= 1000
    assert result.aux["sum"] == pytest.approx(0.6, abs=1e-3)
    with pytest.raises(ZeroDivisionError) as caught:
        solve(jzo.blackbox(holed))
    assert solve(jzo.blackbox(day), resume=caught.value.result).success
    with pytest.raises(RuntimeError, match="each of its first 20 calls"):
        solve(jzo.blackbox(lambda x: {}[0], on_error="drop"))


@pytest.mark.parametrize("max_evals", [2, 17, 18, 19])
def test_the_first_call_is_within_the_budget(max_evals):
    calls = []
    fun = jzo.blackbox(lambda x, seed: calls.append(x) or day(x, seed))
    result = solve(fun, max_evals=max_evals)
    assert result.num_evals == len(calls) <= max_evals
    assert result.success == (max_evals >= 18)
    assert result.success or "at least 18" in result.message


def test_resuming_repeats_no_call(tmp_path):
    calls = []
    fun = jzo.blackbox(lambda x, seed: calls.append(x) or day(x, seed))
    whole = solve(jzo.blackbox(day))
    part = solve(fun, callback=lambda _: True, checkpoint=tmp_path)
    for source in {"resume": part}, {"checkpoint": tmp_path}:
        calls.clear()
        result = solve(fun, **source)
        assert len(calls) == whole.num_evals - part.state.num_evals - 1
        assert (result.num_evals, result.fun) == (whole.num_evals, whole.fun)
    calls.clear()
    assert solve(fun, checkpoint=tmp_path).aux["draw"] == whole.aux["draw"]
    assert calls == []


@pytest.mark.parametrize("wrap", [lambda fun: fun, jzo.blackbox], ids=["jax", "host"])
@pytest.mark.parametrize(
    ("fun", "has_aux", "message"),
    [
        (lambda x: (q(x), {"a": x}), False, "pass has_aux=True"),
        (q, True, r"must return a pair \(value, outputs\)"),
        (lambda x: (q(x), 1, 2), True, "tuple of length 3"),
        (lambda x: (q(x), {"name": "a"}), True, "one is a str"),
        (lambda x: (q(x), {}), True, "must hold a number"),
        (lambda x: (x, 1), True, "one real number"),
    ],
)
def test_a_wrong_reply_is_explained(wrap, fun, has_aux, message):
    with pytest.raises(TypeError, match=message):
        solve(wrap(fun), has_aux=has_aux)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jzo.blackbox], ids=["jax", "host"])
@pytest.mark.parametrize("later", [{"b": 1.0}, {"a": np.ones(2)}])
def test_outputs_that_change_are_refused(wrap, later):
    outputs = iter([{"a": 1.0}])
    with pytest.raises(TypeError, match=r"same structure.*'a'.* at first"):
        solve(wrap(lambda x: (q(x), next(outputs, later))))


def test_a_wrong_vectorized_reply_is_explained():
    fun = jzo.blackbox(lambda x: (x.sum(1), {"a": 1.0}), vectorized=True)
    with pytest.raises(TypeError, match="on the first axis"):
        solve(fun)
    with pytest.raises(TypeError, match="pass has_aux=True"):
        solve(fun, has_aux=False)
