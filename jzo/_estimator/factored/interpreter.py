"""Walks a function's jaxpr, and keeps its factored arguments factored where it can."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import Literal

from jzo._core.pytree import with_leaves
from jzo._estimator.factored.matrix import Factored, dense
from jzo._estimator.factored.rules import RULES

# Operations that only call a function, and the parameter that holds it. No derivative
# is taken, so neither `remat` nor a custom rule changes anything.
_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


@dataclasses.dataclass(frozen=True)
class DenseUse:
    """A place where each probe needs its own copy of a matrix.

    Attributes:
        leaf: the dotted path of the parameter.
        shape: the shape of the copy.
        operation: the JAX primitive that needs it.
        source: the file, line and function, if JAX has recorded them.
    """

    leaf: str
    shape: tuple[int, ...]
    operation: str
    source: str


def _is_factored(value: Any) -> bool:
    return isinstance(value, Factored)


def _base(value: Any) -> Any:
    return value.base if _is_factored(value) else value


def _opened(closed: Any) -> Any:
    return getattr(closed, "jaxpr", closed)


def _applied(jaxpr: Any, equation: Any, operands: Sequence) -> list:
    """Runs one equation as JAX would, in its own context."""
    inputs = {
        variable: value
        for variable, value in zip(equation.invars, operands, strict=True)
        if not isinstance(variable, Literal)
    }
    alone = jaxpr.replace(
        constvars=[], invars=list(inputs), outvars=equation.outvars, eqns=[equation]
    )
    return jax.core.eval_jaxpr(alone, (), *inputs.values())


class Interpreter:
    """`dense_uses` gathers the places at which it had to form a matrix."""

    def __init__(self) -> None:
        self.dense_uses: list[DenseUse] = []

    def call(self, function: Callable, *args: Any) -> Any:
        """`function(*args)`, where some leaves of `args` are `Factored`."""
        bases = jax.tree.map(_base, args, is_leaf=_is_factored)
        closed, like = jax.make_jaxpr(lambda args: function(*args), return_shape=True)(
            bases
        )
        results = self._run(closed, jax.tree.leaves(args, is_leaf=_is_factored))
        return with_leaves(like, map(dense, results))

    def _run(self, closed: Any, operands: Sequence) -> list:
        jaxpr = _opened(closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        values |= zip(jaxpr.invars, operands, strict=True)

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._step(jaxpr, equation, list(map(read, equation.invars)))
            values |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def _step(self, jaxpr: Any, equation: Any, operands: list) -> Sequence:
        name = equation.primitive.name
        if not any(map(_is_factored, operands)):
            return _applied(jaxpr, equation, operands)
        if _CALLS.get(name) in equation.params:
            return self._run(equation.params[_CALLS[name]], operands)
        flows = {"scan": self._scan, "while": self._while, "cond": self._cond}
        if name in flows and not (name == "cond" and equation.effects):
            return flows[name](equation, operands)
        if name in RULES and (results := _by_rule(jaxpr, equation, operands)):
            return results
        return _applied(jaxpr, equation, self._formed(equation, operands))

    def _formed(self, equation: Any, values: Sequence) -> list:
        for value in filter(_is_factored, values):
            source = source_info_util.summarize(equation.source_info)
            use = DenseUse(
                value.name, value.base.shape, equation.primitive.name, source
            )
            if use not in self.dense_uses:
                self.dense_uses.append(use)
        return list(map(dense, values))

    def _scan(self, equation: Any, operands: list) -> list:
        """JAX has already turned a carry that never changes into a constant."""
        params, body = equation.params, _opened(equation.params["jaxpr"])

        def stacked(outer: Sequence, inner: Sequence) -> int:
            pairs = zip(outer, inner, strict=True)
            return sum(one.aval.ndim > other.aval.ndim for one, other in pairs)

        carried = len(body.outvars) - stacked(equation.outvars, body.outvars)
        stop = len(operands) - stacked(equation.invars, body.invars)
        constants, carry = operands[: stop - carried], operands[stop - carried : stop]

        def step(carry: list, layer: list) -> tuple[list, list]:
            inputs = [*constants, *carry, *map(_settled, layer)]
            results = self._formed(equation, self._run(params["jaxpr"], inputs))
            return results[:carried], results[carried:]

        carry, outputs = lax.scan(
            step,
            self._formed(equation, carry),
            list(map(_by_layer, operands[stop:])),
            **{name: params[name] for name in ("length", "reverse", "unroll")},
        )
        return [*carry, *outputs]

    def _while(self, equation: Any, operands: list) -> list:
        params = equation.params
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]

        def goes_on(carry: list) -> Any:
            return self._run(params["cond_jaxpr"], [*operands[:first], *carry])[0]

        def step(carry: list) -> list:
            inputs = [*operands[first:second], *carry]
            return self._formed(equation, self._run(params["body_jaxpr"], inputs))

        return lax.while_loop(goes_on, step, self._formed(equation, operands[second:]))

    def _cond(self, equation: Any, operands: list) -> list:
        """Runs every branch. `vmap` would too, but would first copy each matrix."""
        index, *inputs = operands
        results = [
            self._formed(equation, self._run(branch, inputs))
            for branch in equation.params["branches"]
        ]
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _by_rule(jaxpr: Any, equation: Any, operands: list) -> list | None:
    results = _applied(jaxpr, equation, list(map(_base, operands)))
    is_many = equation.primitive.multiple_results
    found = RULES[equation.primitive.name](
        results if is_many else results[0], *operands, **equation.params
    )
    return None if found is None else list(map(_settled, found if is_many else [found]))


def _settled(value: Any) -> Any:
    """A row of a table, or one layer's bias, is no larger than its factors."""
    return value.dense() if _is_factored(value) and not value.saves_work else value


def _by_layer(value: Any) -> Any:
    """Puts the axis that a scan runs along in front of the rank's."""
    if not _is_factored(value):
        return value

    def stacked(factor: Any) -> Any:
        factor = jnp.swapaxes(factor, 0, 1)
        return jnp.broadcast_to(factor, (len(value.base), *factor.shape[1:]))

    gains = jnp.broadcast_to(value.gain, len(value.base))
    return value.replace(gain=gains).mapped(value.base, stacked)
