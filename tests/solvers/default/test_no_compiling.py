"""On a black box the default solver runs in NumPy."""

import jax
import numpy as np
import pytest

import jzo
from tests.support import over

# No other test has seven variables, so none has compiled a program for these.
START = np.full(7, 1.0)
OPTIONS = {
    "free": {},
    "box": {"constraint": jzo.box(0, 5)},
    "ball": {"constraint": jzo.l2_ball(3)},
    "simplex": {"constraint": jzo.simplex(7)},
    "integers": {"constraint": jzo.box(0, 5), "integer": True},
    "limits": {"subject_to": jzo.box(None, {"total": 12})},
}


def bowl(x):
    return ((x - np.arange(7)) ** 2).sum()


def test_the_fixture_sees_a_compilation(compilations):
    jax.jit(lambda x: x + 1)(START)
    assert compilations


@pytest.mark.parametrize("noise", [0, 0.3])
@over("options", OPTIONS)
def test_minimize_compiles_nothing(options, noise, compilations):
    def fun(x, seed):
        value = bowl(x + np.random.default_rng(seed).normal(0, noise, 7))
        return (value, {"total": x.sum()}) if "subject_to" in options else value

    result = jzo.minimize(jzo.blackbox(fun), START, key=0, max_evals=150, **options)
    assert bowl(result.x) < bowl(START) - 5
    assert result.message
    assert compilations == []


@pytest.mark.parametrize("noise", [0, 0.3])
def test_nor_do_the_methods_that_follow_the_model(noise, compilations):
    def fun(x, seed):
        return bowl(x + np.random.default_rng(seed).normal(0, noise, 7))

    result = jzo.minimize(jzo.blackbox(fun), START, key=0, max_evals=3000)
    assert bowl(result.x) < 0.1
    assert compilations == []


def test_ask_tell_compiles_nothing(compilations):
    run = jzo.AskTell(START, key=0, constraint=jzo.box(0, 9), max_evals=150)
    for _ in range(30):
        ask = run.ask()
        run.tell(ask, map(bowl, ask.points))
    assert bowl(run.result().x) < bowl(START) / 2
    assert compilations == []
