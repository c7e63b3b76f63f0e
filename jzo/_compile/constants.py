"""Rewrites a jaxpr so that the values it has read become inputs."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Var
from jax.sharding import get_abstract_mesh

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# For each body of a loop, the parameter that counts its constant operands. They come
# first, in this order.
_BODIES = {
    "scan": {"jaxpr": "num_consts"},
    "while": {"cond_jaxpr": "cond_nconsts", "body_jaxpr": "body_nconsts"},
    "custom_jvp_call": {"call_jaxpr": "num_consts"},
}
_CHAINED = {"add": lax.add, "sub": lax.add, "mul": lax.mul, "div": lax.mul}
_XLA_JOINS_CONSTANTS = jax.__version_info__ < (0, 12)
_SHIFTS = "shift_left", "shift_right_logical", "shift_right_arithmetic"


def _is_from_jax(jaxpr: Any) -> bool:
    """Whether JAX itself defines the function behind a jaxpr."""
    filename = getattr(jaxpr.debug_info, "func_filename", None)
    return (filename or "").startswith(_JAX_FOLDER)


def _shapes_the_code(primitive: str, position: int, literal: Any) -> bool:
    """Whether XLA does something much cheaper for knowing this number."""
    if primitive == "pow":  # a product or a root
        return bool(np.isreal(literal.val)) and 2 * np.real(literal.val) % 1 == 0
    is_whole = np.issubdtype(literal.aval.dtype, np.integer)
    return position == 1 and is_whole and primitive in ("div", "rem", *_SHIFTS)


@functools.lru_cache(maxsize=256)
def _equation(operation: Callable, mesh: Any, *avals: Any) -> Any:
    """An equation to copy. It records the mesh in context, so that is in the key."""
    return jax.make_jaxpr(operation)(*avals).eqns[-1]


class _Scope:
    """One flat jaxpr in the making. `values` holds what each of its new inputs was."""

    def __init__(self, closed: Any) -> None:
        self.values: dict[Var, Any] = {}
        self._equations: list = []
        self._arrays: dict[int, Var] = {}
        self._settled: set[int] = set()  # JAX's own literals, which never change
        self._known: set[Var] = set()  # what depends on constants alone
        self._chains: dict[tuple[Var, Callable], tuple[Any, Any]] = {}
        self._source = closed.jaxpr
        results = self._inline(closed, closed.jaxpr.invars)
        self._results = [self._lifted(atom) for atom in results]

    def jaxpr(self, leading: Sequence[Var]) -> Any:
        return self._source.replace(
            constvars=[],
            invars=[*leading, *self._source.invars],
            outvars=self._results,
            eqns=self._equations,
        )

    def _input(self, aval: Any, value: Any) -> Var:
        variable = Var(aval)
        self.values[variable] = value
        self._known.add(variable)
        return variable

    def _array(self, aval: Any, value: Any) -> Var:
        if id(value) not in self._arrays:
            self._arrays[id(value)] = self._input(aval, value)
        return self._arrays[id(value)]

    def _lifted(self, atom: Any) -> Any:
        if isinstance(atom, Var) or id(atom) in self._settled:
            return atom
        dtype = atom.aval.dtype
        if dtype == jax.dtypes.float0 or dtype != jax.dtypes.canonicalize_dtype(dtype):
            return atom  # it would not survive as an argument
        return self._input(atom.aval, atom.val)

    def _is_known(self, atom: Any) -> bool:
        return isinstance(atom, Literal) or atom in self._known

    def _inline(
        self, closed: Any, operands: Sequence, is_settled: bool = False
    ) -> list:
        jaxpr = closed.jaxpr
        is_settled = is_settled or _is_from_jax(jaxpr)
        names = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = self._array(variable.aval, value)

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return names[atom]
            if is_settled:
                self._settled.add(id(atom))
            return atom

        for equation in jaxpr.eqns:
            results = self._add(equation, list(map(read, equation.invars)))
            names.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _add(self, equation: Any, operands: list) -> list:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return self._inline(params["jaxpr"], operands)
        is_plain = name in _CHAINED and all(one is None for one in params.values())
        if is_plain and (folded := self._folded(name, *operands)):
            return folded
        return self._emit(equation, operands)

    def _emit(self, equation: Any, operands: list) -> list:
        name, params = equation.primitive.name, equation.params
        operands = [
            atom
            if isinstance(atom, Literal) and _shapes_the_code(name, position, atom)
            else self._lifted(atom)
            for position, atom in enumerate(operands)
        ]
        if not equation.effects:  # an effect may refer to an operand by its position
            params, operands = self._with_open_bodies(name, params, operands)
        results = [Var(variable.aval) for variable in equation.outvars]
        self._equations.append(equation.replace(operands, results, params=params))
        if all(map(self._is_known, operands)):
            self._known.update(results)
        return results

    def _applied(self, operation: Callable, *operands: Any) -> Var:
        equation = _equation(
            operation, get_abstract_mesh(), *(a.aval for a in operands)
        )
        return self._emit(equation, list(operands))[0]

    def _folded(self, name: str, value: Any, number: Any) -> list | None:
        """Rounds as XLA does for constants: a·b/c is a·(b·(1/c)), a + b − c likewise.

        So a function gives the values that it gives under `jax.jit`.
        """
        if name in ("add", "mul") and self._is_known(value):
            value, number = number, value
        is_float = np.issubdtype(value.aval.dtype, np.floating)
        is_scalar = self._is_known(number) and number.aval.shape == ()
        if not (is_float and is_scalar) or self._is_known(value):
            return None
        operation = _CHAINED[name]
        if name == "sub":
            number = self._applied(lax.neg, number)
        elif name == "div":
            one = Literal(np.ones((), number.aval.dtype), number.aval)
            number = self._applied(lax.div, one, number)
        if _XLA_JOINS_CONSTANTS and (value, operation) in self._chains:
            value, earlier = self._chains[value, operation]
            number = self._applied(operation, earlier, number)
        result = self._applied(operation, value, number)
        self._chains[result, operation] = value, number
        return [result]

    def _handed_down(self, inner: "_Scope") -> list[Var]:
        return [self._input(one.aval, value) for one, value in inner.values.items()]

    def _with_open_bodies(
        self, name: str, params: dict, operands: list
    ) -> tuple[dict, list]:
        """Hands each body the values that it has read, as further operands."""
        if name == "cond":
            scopes = list(map(_Scope, params["branches"]))
            inputs = [variable for scope in scopes for variable in scope.values]
            branches = tuple(
                _closed(
                    scope.jaxpr(
                        [v if v in scope.values else Var(v.aval) for v in inputs]
                    )
                )
                for scope in scopes
            )
            values = [one for scope in scopes for one in self._handed_down(scope)]
            return params | {"branches": branches}, [
                operands[0],
                *values,
                *operands[1:],
            ]
        start = 0
        for body, count in _BODIES.get(name, {}).items():
            if count not in params and "ft_in" not in params:
                break
            scope = _Scope(params[body])
            operands[start:start] = self._handed_down(scope)
            params = params | {body: _closed(scope.jaxpr(list(scope.values)))}
            if count in params:
                params[count] += len(scope.values)
                start += params[count]
            else:
                params["ft_in"] = _with_constants(params["ft_in"], len(scope.values))
        return params, operands


def _with_constants(operands: Any, count: int) -> Any:
    """Newer JAX describes a scan's operands as a tree: constants, carry and rows."""
    constants, *rest = operands.unpack()
    group, one = type(operands), _one_constant()
    return group(group(*[one] * count, constants), *rest)


@functools.cache
def _one_constant() -> Any:
    def loop(x: jax.Array) -> Any:
        return lax.scan(lambda carry, _: (carry + x, None), x, length=2)

    return jax.make_jaxpr(loop)(np.float32(0)).eqns[-1].params["ft_in"].unpack()[0]


def _closed(jaxpr: Any) -> Any:
    return ClosedJaxpr(jaxpr, ())


def with_constants_as_inputs(closed: Any) -> tuple[Any, list]:
    """A jaxpr whose first inputs are the arrays and numbers that `closed` holds.

    And their values. What this leaves in place is a part of the fingerprint.
    """
    scope = _Scope(closed)
    return scope.jaxpr(list(scope.values)), list(scope.values.values())
