"""Walks a function's jaxpr, and keeps its factored arguments factored where it can."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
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
        self._varying: dict[int, Any] = {}  # the arrays that depend on the probe

    def _mark(self, values: Iterable) -> None:
        self._varying |= {id(value): value for value in values}

    def _varies(self, value: Any) -> bool:
        return _is_factored(value) or id(value) in self._varying

    def call(self, function: Callable, *args: Any) -> Any:
        """`function(*args)`, where the first holds the probe, and some `Factored`."""
        bases = jax.tree.map(_base, args, is_leaf=_is_factored)
        closed, like = jax.make_jaxpr(lambda args: function(*args), return_shape=True)(
            bases
        )
        self._mark(jax.tree.leaves(args[0]))
        results = self._run(closed, jax.tree.leaves(args, is_leaf=_is_factored))
        return with_leaves(like, map(dense, results))

    def _run(self, closed: Any, operands: Sequence) -> list:
        jaxpr = _opened(closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        values |= zip(jaxpr.invars, operands, strict=True)

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            with equation.ctx.manager:
                results = self._step(jaxpr, equation, inputs)
            if any(map(self._varies, inputs)):
                self._mark(results)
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
            others = (one for one in operands if not _is_factored(one))
            if any(map(self._varies, others)):  # then so does the base
                self._note(equation, results)
            return results
        return _applied(jaxpr, equation, self._formed(equation, operands))

    def _formed(self, equation: Any, values: Sequence) -> list:
        self._note(equation, values)
        return list(map(dense, values))

    def _note(self, equation: Any, values: Sequence) -> None:
        for value in filter(_is_factored, values):
            source = source_info_util.summarize(equation.source_info)
            use = DenseUse(
                value.name, value.base.shape, equation.primitive.name, source
            )
            if use not in self.dense_uses:
                self.dense_uses.append(use)

    def _mark_inputs(self, outer: Sequence, inner: Sequence) -> None:
        pairs = zip(outer, inner, strict=True)
        self._mark(value for source, value in pairs if self._varies(source))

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
            self._mark_inputs(operands, inputs)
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
            self._mark_inputs(operands[first:], inputs)
            return self._formed(equation, self._run(params["body_jaxpr"], inputs))

        return lax.while_loop(goes_on, step, self._formed(equation, operands[second:]))

    def _cond(self, equation: Any, operands: list) -> list:
        """Under `vmap`, a `cond` copies each matrix. A loop of one turn does not."""
        (index, *inputs), params = operands, equation.params

        def branch(jaxpr: Any) -> Callable[[], list]:
            return lambda: self._formed(equation, self._run(jaxpr, inputs))

        branches = list(map(branch, params["branches"]))
        if platforms := params.get("branches_platforms"):
            pairs = zip(platforms, branches, strict=True)
            named = {name: run for names, run in pairs for name in names or ["default"]}
            return lax.platform_dependent(**named)

        def instead(results: list, number: int) -> list:
            return lax.while_loop(
                lambda carry: carry[0],
                lambda _: (False, branches[number]()),
                (index == number, results),
            )[1]

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(branches[0]))
        return functools.reduce(instead, range(len(branches)), zeros)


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
