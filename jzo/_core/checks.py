"""Checks of arguments, with messages that say what to write instead."""

import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jzo._core.pytree import AnyArray, is_array, is_number, is_traced

# What JAX raises where a function needs the value of a tracer.
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def real(
    name: str, value: Any, *, zero_ok: bool = False, infinity_ok: bool = False
) -> AnyArray:
    """A positive scalar, as a Python float. A tracer passes, as it has no value yet."""
    if not (is_number(value) or is_array(value)) or np.shape(value) != ():
        raise TypeError(f"{name} must be a single number, but got {value!r}.")
    if is_traced(value):
        return value
    number = float(value)
    if not (number > 0 or (zero_ok and number == 0)) or (
        math.isinf(number) and not infinity_ok
    ):
        kind = "a number" if infinity_ok else "a finite number"
        bound = ">= 0" if zero_ok else "> 0"
        raise ValueError(f"{name} must be {kind} {bound}, but got {value}.")
    return number


def seconds(name: str, value: Any) -> float | None:
    """A limit on the time that passes on the host. Infinity is no limit."""
    if is_traced(value):
        raise TypeError(f"{name} is read on the host, so it cannot be traced.")
    number = math.inf if value is None else real(name, value, infinity_ok=True)
    return None if math.isinf(number) else number


def share(name: str, value: Any) -> float:
    if not 0 < real(name, value, zero_ok=True) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, but got {value}.")
    return float(value)


def count(name: str, value: Any, *, minimum: int = 1) -> int:
    """A whole number that is known before tracing. It may be written as 1e5."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shape of the program, so it cannot be traced. Pass a "
            f"Python int: close over it, or list it in static_argnames (jax.jit) or "
            f"static_args (optax.inject_hyperparams)."
        )
    number = value.item() if is_array(value) and value.shape == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if not float(number).is_integer() or float(number) < minimum:
        raise ValueError(
            f"{name} must be a whole number >= {minimum}, but got {value}."
        )
    return int(float(number))


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")
    return value


def warn(message: str) -> None:
    """A warning that points at the user's line, however deep in jzo it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jzo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def optional_import(module: str, extra: str, feature: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}. Install it with: pip install 'jzo[{extra}]'"
        ) from error
