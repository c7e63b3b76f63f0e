"""Tells fun(x, *args) from fun(x, xi, *args)."""

import inspect
import types
import weakref
from collections.abc import Callable

from jzo._core import checks

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_RANDOM_NAMES = "seed", "key", "rng", "rng_key", "xi"
# A parameter with one of these in its name is meant to get a seed.
_SEED_WORDS = "seed", "key", "rng", "rand", "sample", "noise", "scenario", "replica"
_SEED_NAMES = "xi", "ξ", "omega", "_"
# Reading a signature would be a fair part of the cost of a repeated call.
_VERDICTS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def parameter_names(function: Callable) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # some built-in functions have no signature
        return []


def takes_sample(fun: Callable, num_args: int, *, required: bool = False) -> bool:
    """Whether `fun` is random, judged by its required positional parameters.

    `required` says that `sample` or `data` was given, so that it has to be.
    """
    if not isinstance(fun, types.FunctionType):
        return _judged(fun, num_args, required)
    verdicts = _VERDICTS.setdefault(fun, {})
    if (num_args, required) not in verdicts:
        verdicts[num_args, required] = _judged(fun, num_args, required)
    return verdicts[num_args, required]


def takes_seed(
    fn: Callable, num_args: int, seeded: bool | None, *, required: bool
) -> bool:
    """`takes_sample` for a black box, which would compute with a stray seed."""
    if seeded is False and required:
        raise ValueError(
            "sample and data give fn a second argument, but it has seeded=False. Leave "
            "one of them out."
        )
    if seeded is not None and not required:
        _check_declared(fn, num_args, seeded)
        return seeded
    is_random = takes_sample(fn, num_args, required=required)
    if is_random and not required:
        name = parameter_names(fn)[1]
        is_named = any(word in name.lower() for word in _SEED_WORDS)
        if not is_named and name not in _SEED_NAMES:
            checks.warn(
                f"The black box's parameter `{name}` will get a random seed. If it "
                f"should get a value of yours, pass that with args=(...,). If it is "
                f"the seed, name it `seed`, or pass seeded=True to jzo.blackbox."
            )
    return is_random


def _check_declared(fn: Callable, num_args: int, seeded: bool) -> None:
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(1 + seeded + num_args))
    except TypeError as error:
        raise TypeError(
            f"With seeded={seeded} and {num_args} values in args, the black box must "
            f"be callable as fn(x{', seed' * seeded}, *args), but has the signature "
            f"{signature}. Pass further values with args=(...,)."
        ) from error


def _judged(fun: Callable, num_args: int, required: bool) -> bool:
    extra = "".join(f", arg{index + 1}" for index in range(num_args))
    plain, random = f"fun(x{extra})", f"fun(x, xi{extra})"
    try:
        signature = inspect.signature(fun)
    except (TypeError, ValueError):
        signature = inspect.signature(lambda *args: None)
    parameters = signature.parameters.values()
    named = [one for one in parameters if one.kind in _POSITIONAL]
    needs = sum(one.default is one.empty for one in named)
    is_variadic = any(one.kind is one.VAR_POSITIONAL for one in parameters)

    is_random = required or needs == num_args + 2
    if is_variadic and not is_random and needs < num_args + 2:
        raise TypeError(
            f"Cannot tell from the signature {signature} whether fun is random. Name "
            f"its parameters: {plain} if it is deterministic, {random} if not."
        )
    try:
        signature.bind(*range(1 + is_random + num_args))
    except TypeError as error:
        expected = (
            f"{random}, since sample or data is given"
            if required
            else f"{plain} or {random}"
        )
        raise TypeError(
            f"fun has the signature {signature}, but must be callable as {expected}. "
            f"A seed or key comes second, by position. Pass further values with "
            f"args=(...,)."
        ) from error
    if not required:
        _check_names([one.name for one in named], num_args, is_random, random)
    return is_random


def _check_names(names: list[str], num_args: int, is_random: bool, form: str) -> None:
    """Catches a parameter that is named like a seed, but would not get one."""
    seeds = [at for at, name in enumerate(names) if at and name in _RANDOM_NAMES]
    is_late = bool(seeds) and 1 < seeds[0] <= num_args + 1
    if is_random and is_late and not any(word in names[1] for word in _RANDOM_NAMES):
        raise TypeError(
            f"fun would get its seed or key as `{names[1]}`, and a value from args as "
            f"`{names[seeds[0]]}`. Put the random parameter second: {form}."
        )
    if not is_random and seeds and seeds[-1] > num_args:
        checks.warn(
            f"fun's parameter `{names[seeds[-1]]}` has a default, so it gets no seed "
            f"or key. If fun is random, write it with no default: {form}."
        )
