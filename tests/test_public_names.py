"""What a release has made public stays, and what users are handed has a name."""

import inspect
import json
import typing

import jax.numpy as jnp
import optax
import pytest

import jzo
from tests import public_names
from tests.support import ROOT, q


def keeps(old, new):
    """Whether every call that `old` took means the same to `new`."""
    now = {one.strip("*="): (place, one) for place, one in enumerate(new)}
    for place, one in enumerate(old):
        at, spelling = now.pop(one.strip("*="), (None, None))
        if at is None or (one.endswith("=") and not spelling.endswith("=")):
            return False
        if not one.startswith("*") and (at != place or spelling.startswith("*")):
            return False
    return all(spelling.endswith("=") for _, spelling in now.values())


def test_the_check_of_arguments_can_fail():
    assert keeps(["a", "*b="], ["a", "c=", "b="])
    for new in ["a"], ["c=", "a", "*b="], ["a", "*b"], ["a", "*b=", "*c"]:
        assert not keeps(["a", "*b="], new)


def test_no_name_argument_or_field_of_a_release_is_gone():
    now, files = public_names.listing(), list(ROOT.glob("tests/fixtures/names-*.json"))
    assert files
    for file in files:
        old = json.loads(file.read_text())
        assert [n for n in old if n not in now or not keeps(old[n], now[n])] == []


def test_users_can_name_what_a_public_function_returns():
    named = [getattr(m, name) for m in public_names.MODULES for name in m.__all__]
    returned = [
        typing.get_type_hints(inspect.unwrap(one))["return"]
        for one in named
        if inspect.isfunction(one)
    ]
    returned += [one for kind in returned for one in typing.get_args(kind)]
    ours = {k for k in returned if getattr(k, "__module__", "").startswith("jzo")}
    assert ours - set(named) == set()
    assert set(public_names.handed_out()[0].values()) <= set(named)


@pytest.mark.parametrize(
    "call",
    [
        "jzo.auto()",
        "jzo.auto(batch_size=4, chunk_size=2)",
        "jzo.surrogate(batch_size=2)",
        "jzo.vrg_zo(learning_rate=0.1, smoothing=0.01, batch_size=8)",
        "jzo.vrg_zo(learning_rate=jzo.schedules.power_decay(1.0, 0.5), smoothing=0.1, "
        "batch_size=jzo.schedules.linear_batch(5.0, 0.1), output='average')",
        "jzo.vrsqn_zo(learning_rate=jzo.schedules.inverse_decay(1.0, 0.5, 1.0), "
        "smoothing=0.1, batch_size=jzo.schedules.norm_test(4, 0.9), max_step=2.0, "
        "directions=jzo.low_rank(2))",
        "jzo.baselines.gfm_plus(learning_rate=0.1, smoothing=0.1, batch_size=2, "
        "reset_batch_size=8, period=3, directions='gaussian')",
        "jzo.baselines.kornowski_shamir(learning_rate=0.1, smoothing=0.1, "
        "max_step=0.5, window=3)",
    ],
)
def test_the_repr_of_a_solver_is_the_call_that_made_it(call):
    assert repr(eval(call)) == call


def test_a_state_and_a_history_print_briefly():
    solver = jzo.from_optax(optax.sgd(0.1), 0.1, 2)
    assert repr(solver).startswith("jzo.from_optax(optimizer=<")
    result = jzo.minimize(q, {"a": jnp.ones(2)}, key=0, solver=solver, max_iters=100)
    assert repr(result.state).startswith("OptaxState(x={'a': ")
    assert repr(result.state).endswith("num_iters=100, num_evals=400)")
    lines, table = repr(result.history).splitlines(), result.history.to_pandas()
    assert lines[0].split() == list(table.columns)
    assert len(lines) <= 14
    assert lines[-1].split()[:2] == ["100", "400"]
    assert len(table) == result.history.size
    assert table["value"].tolist() == result.history.value[: len(table)].tolist()
