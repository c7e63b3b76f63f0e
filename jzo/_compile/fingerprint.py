"""A hashable value that two jaxprs share only if they compute the same."""

import hashlib
import types
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jzo._core.pytree import Opaque, is_array, is_key, is_traced

_PLAIN = int, bool, str, bytes, type(None)
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


def content(value: Any) -> Any:
    """An array or a number by its bits. A tracer equals nothing."""
    if isinstance(value, jax.Array):
        if is_traced(value):
            return object()
        if is_key(value):
            with jax.ensure_compile_time_eval():  # a caller's jit would trace this
                value = jax.random.key_data(value)
        value = jax.device_get(value)
    array = np.asarray(value)
    data = array.tobytes()
    digest = data if len(data) <= 64 else hashlib.blake2b(data).digest()
    return array.dtype, array.shape, digest


class Fingerprint:
    """What a jaxpr is made of.

    Attributes:
        structure: its equations, and any values that they still hold.
        objects: the Python objects in it, such as callbacks, for `common_identity`.
        has_rules: whether it has custom derivatives. JAX traces those only on demand,
            so `structure` does not cover them.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.objects: list = []
        self.has_rules = False
        self.structure = self._of_jaxpr(jaxpr)

    def _of_jaxpr(self, jaxpr: Any) -> tuple:
        numbers: dict = {}

        def bound(variables: list) -> tuple:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def read(atoms: list) -> tuple:
            return tuple(
                (atom.aval, content(atom.val))
                if isinstance(atom, Literal)
                else numbers[atom]
                for atom in atoms
            )

        inputs = bound([*jaxpr.constvars, *jaxpr.invars])
        equations = tuple(
            (
                one.primitive,
                one.ctx,
                self._of_params(one.primitive.name, one.params),
                read(one.invars),
                bound(one.outvars),
            )
            for one in jaxpr.eqns
        )
        return inputs, equations, read(jaxpr.outvars)

    def _of_params(self, primitive: str, params: dict) -> tuple:
        if primitive in _WITH_RULES:
            self.has_rules = True
            return self._of(params["call_jaxpr"])
        return tuple((name, self._of(value)) for name, value in params.items())

    def _of(self, value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, ClosedJaxpr):
            return self._of_jaxpr(value.jaxpr), tuple(map(content, value.consts))
        if isinstance(value, Jaxpr):
            return self._of_jaxpr(value)
        if isinstance(value, tuple | list):
            return kind, *map(self._of, value)
        if is_array(value) or isinstance(value, float | complex):
            return content(value)
        if callable(value) or kind.__hash__ in (None, object.__hash__):
            self.objects.append(value)
            return kind
        return Opaque(value)


def common_identity(first: Any, second: Any) -> Any:
    """The identity of an object, from its copies in two traces of one function.

    What both traces share was there before them. A callback reads that when it runs,
    so it counts by identity. What each trace made anew, such as a lambda inside the
    objective, counts by its parts.
    """
    seen: dict[int, tuple[int, Any]] = {}

    def identity(one: Any, twin: Any) -> Any:
        if is_array(one) and one is not twin:
            return content(one)
        if one is twin or type(one) in (*_PLAIN, float):
            return Opaque(one)
        if id(one) in seen:
            return seen[id(one)][0]
        seen[id(one)] = len(seen), one
        try:
            pairs = zip(_parts(one), _parts(twin), strict=True)
            return type(one), *(identity(*pair) for pair in pairs)
        except (TypeError, ValueError, RecursionError):  # it cannot be taken apart
            return Opaque(one)

    return identity(first, second)


def _parts(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__code__, value.__globals__, value.__closure__, defaults
    if isinstance(value, types.CellType):
        return [value.cell_contents]
    if type(value) in (tuple, list):
        return value
    if type(value) is dict:
        return value.items()
    # Pickling's view of an object is its whole state.
    maker, arguments, *state = value.__reduce_ex__(4)
    return maker, arguments, *state[:1], *(list(items or ()) for items in state[1:3])
