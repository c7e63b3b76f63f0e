"""A call solves the problem as it is now, and compiles only for a new computation."""

import dataclasses
import functools
import gc
import pickle
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jzo
from jzo._compile import cache
from jzo._compile.staged import stage
from tests.support import over

# In one dimension the estimate is exact for a quadratic, so one step reaches its least.
NEWTON, X0 = jzo.vrg_zo(0.5, 1.0, 1), np.float32(0)
TARGET, FOLD, HELPER = 0.0, {}, None


def solve(fun, **options):
    options = {"key": 0, "solver": NEWTON, "max_iters": 1} | options
    return jzo.minimize(fun, X0, **options).x


@dataclasses.dataclass
class Settings:
    target: float = 0.0

    def loss(self, x):
        return (x - self.target) ** 2

    def global_loss(self, x):
        return (x - TARGET) ** 2

    __call__ = loss


def ways_to_read():
    """Objectives with their `args`, and a function that sets the target of them all."""
    number, device_array = 0.0, None
    settings, items, table = Settings(), [0.0], {"deep": {}}
    narrow, wide = np.zeros(3, np.float32), np.zeros(3)
    scalar, module = np.zeros((), np.float32), types.ModuleType("config")
    cell = jax.new_ref(jnp.float32(0))

    class Config:
        target = 0.0

    def set_target(target):
        global TARGET, FOLD, HELPER
        nonlocal number, device_array
        TARGET = number = settings.target = items[0] = module.target = target
        Config.target = table["deep"]["target"] = target
        narrow[:] = wide[:] = scalar[()] = target
        cell[...] = jnp.float32(target)
        FOLD, device_array = {"y": (target,)}, jnp.asarray(np.full(3, target))
        copy = narrow.copy()
        HELPER = jax.jit(lambda x: ((x - copy) ** 2).mean() + 0 * target)

    def with_rule(x):
        gap = jax.custom_jvp(lambda x: x - number)
        gap.defjvps(lambda change, *_: change)
        return gap(x) ** 2

    def in_loops(x):
        def nested(total, _):
            return lax.cond(x < 99, lambda: total + (x - number) ** 2, lambda: x), None

        value = lax.scan(nested, x * 0, length=2)[0] / 4
        start = 0, value
        return lax.while_loop(
            lambda carry: carry[0] < 1 + 0 * number,
            lambda carry: (carry[0] + 1, carry[1] + (x - narrow[0]) ** 2 / 2),
            start,
        )[1]

    def by_callback(x):
        def on_host(x):
            return np.float32((x - settings.target) ** 2)

        return jax.pure_callback(on_host, X0, x, vmap_method="sequential")

    ways = {
        "global": lambda x: (x - TARGET) ** 2,
        "global container": lambda x: (x - FOLD["y"][0]) ** 2,
        "closure": lambda x: (x - number) ** 2,
        "list": lambda x: (x - items[0]) ** 2,
        "nested dict": lambda x: (x - table["deep"]["target"]) ** 2,
        "module": lambda x: (x - module.target) ** 2,
        "class": lambda x: (x - Config.target) ** 2,
        "method": settings.loss,
        "method and global": settings.global_loss,
        "callable object": settings,
        "partial": functools.partial(Settings.loss, settings),
        "array": lambda x: ((x - narrow) ** 2).mean(),
        "float64 array": lambda x: ((x - wide) ** 2).mean(),
        "0-d array": lambda x: (x - scalar) ** 2,
        "JAX array": lambda x: ((x - device_array) ** 2).mean(),
        "JAX ref": lambda x: (x - cell[...]) ** 2,
        "linear solve": lambda x: (x - jnp.linalg.solve(jnp.eye(3), narrow)[0]) ** 2,
        "jitted helper": lambda x: HELPER(x),
        "custom_jvp": with_rule,
        "loops": in_loops,
        "callback": by_callback,
    }
    problems = {name: {"fun": fun} for name, fun in ways.items()}
    problems["args"] = {"fun": lambda x, held: held.loss(x), "args": (settings,)}
    return problems, set_target


@pytest.mark.slow
def test_the_answer_follows_whatever_the_objective_reads(compilations):
    rng, (problems, set_target) = np.random.default_rng(0), ways_to_read()
    names = list(problems)
    for turn in range(6):
        compilations.clear()
        for name in rng.permutation(names):
            target = float(rng.choice([0, 1, -2, rng.uniform(-5, 5)]))
            set_target(target)
            assert float(solve(**problems[name])) == pytest.approx(target, abs=1e-4), (
                name
            )
            assert turn == 0 or not compilations, name
        assert turn or compilations


def test_a_value_that_stays_in_the_program_is_followed_too():
    def fun(x):
        return jax.checkpoint(lambda x: (x - target) ** 2)(x)

    for target in 1.0, 5.0:
        assert solve(fun) == target


@pytest.mark.slow
def test_other_code_behind_the_same_function_is_followed():
    def fun(x):
        return (x - helper(x * 0 + 2)) ** 2

    for helper in jnp.exp, jnp.sin, lambda x: x**2, lambda x: x**3:
        assert solve(fun) == pytest.approx(float(helper(2.0)), rel=1e-5)


def test_new_functions_and_new_values_do_not_compile_again(compilations):
    for index, key in enumerate([0, 1, np.uint32([0, 2])]):
        compilations.clear()
        rate, size = 0.25 + index / 8, 2 - index / 100
        result = jzo.minimize(
            lambda x, xi, shift: ((x["a"] - xi - shift) ** 2).sum(),
            {"a": np.float32([index, 0]), "b": 1.0},
            key=key,
            sample=lambda key: index + 0 * jax.random.normal(key),  # noqa: B023
            args=(0.5 * index,),
            constraint=lambda x: x | {"a": jnp.minimum(x["a"], np.array([9, index]))},  # noqa: B023
            frozen=lambda x: {"b": True},
            solver=jzo.vrg_zo(
                optax.linear_schedule(rate, 0.1, 50),
                0.1,
                lambda k: size + 0 * k,  # noqa: B023
                directions="orthogonal",
            ),
            max_iters=60 + index,
        )
        np.testing.assert_allclose(result.x["a"], [1.5 * index, index], atol=1e-3)
        assert result.history.learning_rate[0] == pytest.approx(rate)
        assert index == 0 or not compilations


def schedule(k):
    return FOLD["rate"] + 0 * k


def projection(x):
    return jnp.minimum(x, FOLD["bound"])


def sample(key):
    return FOLD["mean"] + 0 * jax.random.normal(key)


def distance(x, xi):
    return (x - xi) ** 2 * FOLD["weight"]


PARTS = {"sample": sample, "constraint": projection}


def by_sweep(solver):
    options = {"settings": [{}], "seeds": 1, "devices": jax.devices()[:1]}
    runs = jzo.sweep(
        distance, X0, solver=lambda: solver, max_iters=1, **options, **PARTS
    )
    return runs.x[0, 0]


def by_update(solver, wrap=lambda update: update):
    problem = jzo.Problem(distance, **PARTS)
    return wrap(step)(solver, problem, solver.init(problem, X0, 0)).x


def step(solver, problem, state):
    return solver.update(problem, state)[0]


FRONT_ENDS = {
    "minimize": lambda solver: solve(distance, solver=solver, **PARTS),
    "blackbox": lambda solver: solve(jzo.blackbox(distance), solver=solver, **PARTS),
    "sweep": by_sweep,
    "update": by_update,
    "jitted update": lambda _: by_update(jzo.vrg_zo(schedule, 1.0, 1), jax.jit),
}


@over("front_end", FRONT_ENDS)
def test_every_front_end_follows_every_function(front_end, compilations):
    global FOLD
    FOLD = {"rate": 0.5, "bound": 9.0, "mean": 1.0, "weight": 1.0}
    solver = jzo.vrg_zo(schedule, 1.0, 1)
    assert float(front_end(solver)) == 1
    for change, expected in [
        ({}, 1),
        ({"mean": 8.0}, 8),
        ({"rate": 0.25}, 4),
        ({"weight": 0.5}, 2),
        ({"bound": 1.5}, 1.5),
    ]:
        FOLD = FOLD | change
        compilations.clear()
        assert float(front_end(solver)) == expected, change
        is_callers_cache = change and front_end is FRONT_ENDS["jitted update"]
        assert is_callers_cache or not compilations, change


def test_update_keeps_its_reading_until_init_or_a_new_problem():
    def fun(x):
        return (x - target) ** 2

    target, problem = 1.0, jzo.Problem(fun)
    state = step(NEWTON, problem, NEWTON.init(problem, X0, 0))
    target = 5.0
    assert step(NEWTON, problem, state).x == 1
    assert step(NEWTON, jzo.Problem(fun), state).x == 5
    assert step(NEWTON, problem, NEWTON.init(problem, X0, 0)).x == 5


def test_a_sweep_follows_its_factory_and_shares_one_program(compilations):
    def factory(rate):
        return jzo.vrg_zo(lambda k: rate * factor, 1.0, 1)

    for factor in 1, 2:
        compilations.clear()
        options = {"solver": factory, "seeds": 1, "max_iters": 1}
        runs = jzo.sweep(
            lambda x: (x - 4) ** 2, X0, settings={"rate": [0.125, 0.25]}, **options
        )
        assert runs.x.ravel().tolist() == [factor, 2 * factor]
        assert sum("_piece" in name for name in compilations) == (factor == 1)


def test_stationarity_and_a_set_follow_their_functions():
    def fun(x):
        return slope[0] * x

    region, slope = jzo.intersection(lambda x: jnp.minimum(x, slope[0])), [0.0]
    for slope[0] in 1.0, 3.0:
        found = jzo.stationarity(fun, X0, key=0, smoothing=0.5, max_evals=64)
        assert (found.residual, region(9.0)) == pytest.approx((slope[0], slope[0]))


def test_a_callback_reaches_the_closure_of_this_call(compilations):
    def counting():
        calls = 0

        def count(x):
            nonlocal calls
            calls += 1

        def fun(x):
            jax.debug.callback(lambda x: count(x), x)
            return x**2

        return fun, lambda: jax.effects_barrier() or calls

    (first, first_calls), (second, second_calls) = counting(), counting()
    solve(first)
    once = first_calls()
    solve(second)
    compilations.clear()
    solve(second)
    assert (first_calls(), second_calls(), compilations) == (once, 2 * once, [])
    assert once > 0


def test_an_array_that_is_filled_during_a_run_does_not_change_it():
    target = np.ones(3, np.float32)
    options = {"callback": lambda report: target.fill(7), "max_iters": 3}
    assert solve(lambda x: ((x - target) ** 2).mean(), **options) == pytest.approx(1)


def test_an_impure_objective_is_refused_even_if_its_program_is_known():
    rng = np.random.default_rng(0)
    solve(lambda x: (x - 1.0) ** 2)
    for run in solve, lambda fun: jax.jit(lambda: solve(fun))():
        with pytest.raises(TypeError, match=r"np\.random"):
            run(lambda x: (x - rng.normal()) ** 2)


@pytest.mark.slow
def test_the_objective_may_close_over_a_tracer():
    def run(target):
        return solve(lambda x: (x - target) ** 2)

    with jax.checking_leaks():
        assert jax.jit(run)(3.0) == 3
    assert jax.vmap(run)(jnp.array([1.0, 5.0])).tolist() == [1, 5]


def test_a_key_that_the_objective_holds_is_followed_under_the_callers_jit():
    def fun(x):
        return (x - jax.random.normal(key)) ** 2

    for key in map(jax.random.key, range(2)):
        found = jax.jit(lambda: solve(fun))()
        assert found == pytest.approx(float(jax.random.normal(key)), abs=1e-5)


def test_a_changed_derivative_rule_is_followed():
    def slope_with(factor):
        scaled = jax.custom_jvp(lambda target: target * 1)
        scaled.defjvps(lambda change, *_: factor * change)

        def fun(x, target):
            return (x - scaled(target)) ** 2

        def run(target):
            problem = jzo.Problem(fun, args=(target,))
            return step(NEWTON, problem, NEWTON.init(problem, X0, 0)).x

        return jax.jvp(run, (1.0,), (1.0,))[1]

    assert (slope_with(2.0), slope_with(3.0)) == (2, 3)


def test_float64_constants_keep_their_digits(x64):
    options = {"key": 0, "solver": NEWTON, "max_iters": 3}
    for target in 1 + 1e-12, 1 + 2e-12:
        found = jzo.minimize(lambda x: (x - target) ** 2, 0.0, **options).x  # noqa: B023
        assert found == pytest.approx(target, abs=1e-14, rel=0)


ROUNDED = {
    "quotient": lambda x: 0.3 * (x / 7).mean(),
    "sums": lambda x: (x + 0.1 - 0.7).sum(),
    "powers": lambda x: (x**2.0 + abs(x) ** 0.5).sum(),
    "loop": lambda x: lax.scan(lambda a, b: (0.9 * a + b / 3, None), 0.0, x)[0],
}


@over("fun", ROUNDED)
def test_a_staged_function_rounds_as_it_does_under_jit(fun):
    points = np.random.default_rng(0).normal(size=(99, 5)).astype(np.float32)
    staged = stage(fun, (points[0],))
    found = jax.jit(lambda staged, points: jax.vmap(staged)(points))(staged, points)
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(fun))(points))


def test_ask_and_tell_can_be_pickled_with_functions_of_the_users():
    global FOLD
    FOLD = {"rate": 0.5, "bound": 1.5}
    solver = jzo.vrg_zo(schedule, 1.0, 1)
    run = jzo.AskTell(X0, key=0, solver=solver, constraint=projection, max_iters=2)
    while not run.done:
        run = pickle.loads(pickle.dumps(run))
        ask = run.ask()
        run.tell(ask, [(x - 4) ** 2 for x in ask.points])
    assert run.result().x == 1.5


def test_the_cache_lets_go_of_old_objectives():
    def fun(x):
        return jnp.cosh(x)

    alive = weakref.ref(fun)
    solve(fun)
    del fun
    programs = cache._program
    for _ in range(programs.cache_info().maxsize):
        programs(lambda: None, None, ())
    gc.collect()
    assert alive() is None
