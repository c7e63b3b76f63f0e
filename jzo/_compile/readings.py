"""What `update` has staged, kept as `jax.jit` keeps a trace: a step must be quick."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jzo._compile.staged import is_under_jit
from jzo._core.pytree import Opaque, is_traced

T = TypeVar("T")

_READINGS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@jax.jit
def _settings() -> Opaque:
    """A new object for each combination of the settings that make JAX trace again."""
    return Opaque(object())


def reading_of(owner: Any, types: Any, read: Callable[[], T]) -> T:
    """`read()`, or what it last gave for this object and these types."""
    if is_under_jit():
        return read()
    key = types, _settings()
    known, reading = _READINGS.get(owner, (None, None))
    if known != key:
        reading = read()
        if not is_traced(reading):
            _READINGS[owner] = key, reading
    return reading


def forget(*owners: Any) -> None:
    for owner in owners:
        _READINGS.pop(owner, None)
