"""Evaluates a JAX objective, and stages it for a cached program."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._compile.function import UserFunction
from jzo._core.checks import UNTRACEABLE
from jzo._core.layout import Layout
from jzo._core.placement import with_auto_axes
from jzo._core.pytree import (
    Opaque,
    PyTree,
    is_key,
    reveal,
)
from jzo._objective.problem import (
    Mask,
    Problem,
    form_of,
    has_aux,
    users_outputs,
    with_outputs,
)
from jzo._objective.replies import Form, check_unchanged, traced_row
from jzo._objective.samples import (
    draw_samples,
    is_about_a_seed,
    sample_type,
    with_staged_sample,
)
from jzo._sampling.reuse import with_fresh_keys
from jzo._sets.base import with_staged_projections

_NO_INDEX = (
    "jzo: a JAX objective gets a Series of x0 as an array. To have its index, pass "
    "jzo.blackbox(fun), or mark the Series in frozen= if it should not move."
)


def evaluate(
    problem: Problem, layout: Layout, parts: Iterable[Array], fixed: tuple, xi: PyTree
) -> Array:
    """F(x, ξ) as a scalar of at least float32, for x given leaf by leaf.

    With `has_aux` it is the row [value, *flattened outputs].
    """
    if not isinstance(problem._fun, UserFunction):
        return with_fresh_keys(problem._fun, list(parts), fixed, xi)
    value = functools.partial(_valuation(problem, layout), problem._fun)
    return with_fresh_keys(value, parts, fixed, xi, *reveal(problem._args))


def _valuation(problem: Problem, layout: Layout) -> Callable[..., Array]:
    traits = problem._is_random, form_of(problem), problem._outputs
    return functools.partial(_value_at_parts, layout, *traits)


def _value_at_parts(
    layout: Layout,
    is_random: bool,
    form: Form,
    outputs: Layout | None,
    fun: Callable,
    parts: Iterable[Array],
    fixed: tuple,
    xi: PyTree,
    *args: Any,
) -> Array:
    x = layout.assembled(parts, fixed, widen=True)
    try:
        reply = _reply(is_random, fun, x, xi, args)
    except (AttributeError, LookupError, TypeError) as error:
        if layout.has_labels:
            error.add_note(_NO_INDEX)
        raise
    row, found = traced_row(reply, form)
    if found is not None:
        check_unchanged(found, outputs)
    return row


def _reply(is_random: bool, fun: Callable, x: PyTree, xi: PyTree, args: tuple) -> Any:
    try:
        return fun(x, xi, *args) if is_random else fun(x, *args)
    except UNTRACEABLE as error:
        raise TypeError(
            "fun cannot be traced by JAX: it calls NumPy on, or branches on, x or a "
            "value in args. Pass jzo.blackbox(fun) to minimize to run it as plain "
            "Python, or rewrite it with jax.numpy and jnp.where. To index a NumPy "
            "array by a random row, convert it first with jnp.asarray."
        ) from error
    except (TypeError, ValueError) as error:
        if not is_random or not is_about_a_seed(error):
            raise
        got = "a random key" if is_key(xi) else "a traced sample"
        raise TypeError(
            f"fun gets {got} as its second argument, and failed with: {error}\n"
            f"If it seeds NumPy or another library from it, pass jzo.blackbox(fun) to "
            f"minimize, which gives it an int. If it should get a value of yours "
            f"there, pass that with args=(...,)."
        ) from error


def _traced_outputs(problem: Problem, layout: Layout, fixed: tuple) -> Layout:
    problem = with_auto_axes(problem)

    def once(point: Array, key: Array) -> Opaque:
        xi = draw_samples(problem, key, 0, jnp.zeros(1, np.int32))
        xi = jax.tree.map(lambda leaf: leaf[0], xi)
        x = layout.assembled(layout.split(point), fixed, widen=True)
        # As in a staged call, the numbers in args are traced.
        args = reveal(jax.tree.map(jnp.asarray, problem._args))
        reply = _reply(problem._is_random, problem._fun, x, xi, args)
        return Opaque(traced_row(reply, form_of(problem))[1])

    point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    return jax.eval_shape(once, point, jax.ShapeDtypeStruct((4,), np.uint32)).value


def with_traced_outputs(problem: Problem, layout: Layout, fixed: tuple) -> Problem:
    """A problem that knows its outputs, if it has any and is written in JAX."""
    is_known = not has_aux(problem) or problem._outputs is not None
    if is_known or not isinstance(problem._fun, UserFunction):
        return problem
    return with_outputs(problem, _traced_outputs(problem, layout, fixed))


def staged(problem: Problem, layout: Layout, fixed: tuple) -> Problem:
    """The problem with its functions as they are now, fit for a cached program."""
    if not isinstance(problem._fun, UserFunction):
        return problem
    problem = with_staged_sample(with_auto_axes(problem))
    fun: Any = problem._fun
    parts = [jax.ShapeDtypeStruct(one.shape, layout.dtype) for one in layout.variables]
    problem._fun = fun.staged(
        _valuation(problem, layout),
        parts,
        tuple(map(jax.typeof, fixed)),
        sample_type(problem),
        args=problem._args,
        is_pure=True,
    )
    problem._args = None
    problem._constraint = with_staged_projections(problem._constraint, layout, fixed)
    if (outputs := users_outputs(problem)) is not None:
        limits = with_staged_projections(problem._subject_to, outputs, ())
        problem._subject_to = limits
    problem._integer = None  # the layout has it
    if problem._frozen is not None:  # it may be a function too
        problem._frozen = Mask(layout.held)
    return problem
