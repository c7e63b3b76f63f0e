"""What the transformations share: reading optax's arguments, and writing updates."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jzo._core.layout import Layout, Variable, layout_of, per_leaf, resolved
from jzo._core.pytree import Opaque, PyTree, is_array, is_number, is_traced, with_leaves
from jzo._objective.problem import require_traceable
from jzo._objective.signature import parameter_names

_POSITION = (
    "Put it first in optax.chain, with clipping, masked, partition, MultiSteps and "
    "apply_if_finite after it and not around it."
)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_module(params: PyTree) -> bool:
    """Whether the tree holds more than numbers, as a whole equinox model does."""
    leaves = jax.tree.leaves(params)
    return not all(is_array(leaf) or is_number(leaf) for leaf in leaves)


def is_placeholder(params: PyTree) -> bool:
    """`optax.tree_map_params` calls `init` with a tree that has no leaves."""
    return params is not None and not jax.tree.leaves(params, is_leaf=_is_masked)


def donatable(state: PyTree) -> PyTree:
    """Gives each leaf a buffer of its own, since none can be donated twice."""
    return jax.tree.map(jnp.array, state)


def layout_of_params(
    name: str, params: PyTree, frozen: Any, *, needs_all: bool = True
) -> Layout:
    """In a module, a Python float such as a dropout rate is a setting and stays."""
    if params is None:
        raise ValueError(f"{name} needs the parameters: pass params to its update.")
    if needs_all and any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
        raise ValueError(
            f"{name} is inside optax.masked or optax.partition, which hides part of "
            f"the model from value_fn. {_POSITION} To hold leaves still, pass frozen=."
        )
    if _is_module(params):
        leaves, structure = jax.tree.flatten(params)
        marks = per_leaf("frozen", resolved(frozen, params), structure)
        pairs = zip(leaves, marks, strict=True)
        frozen = with_leaves(params, [is_number(leaf) or mark for leaf, mark in pairs])
    return layout_of(params, frozen)


def bound_value_fn(value_fn: Callable, extra_args: dict[str, Any]) -> Callable:
    """`value_fn`, given those of `extra_args` that its later parameters name."""
    names = parameter_names(value_fn)[1:]
    named = {name: extra_args[name] for name in names if name in extra_args}
    return functools.partial(value_fn, **named)


def objective_of(
    name: str,
    updates: PyTree,
    value_fn: Callable | None,
    extra_args: dict[str, Any],
    is_random: bool,
) -> Callable:
    """The function to minimise, unless something shows a wrong place in a chain."""
    require_traceable(value_fn, name)
    if not callable(value_fn):
        raise TypeError(
            f"{name} needs the loss: call update(None, state, params, value_fn=loss). "
            f"If you did, a wrapper has dropped it. {_POSITION}"
        )
    known = [leaf for leaf in jax.tree.leaves(updates) if not is_traced(leaf)]
    if any(is_array(leaf) and np.asarray(leaf).any() for leaf in known):
        raise ValueError(
            f"{name} makes its own gradient and would discard the nonzero updates that "
            f"it was given. Pass None or zeros. {_POSITION}"
        )
    fun = bound_value_fn(value_fn, extra_args)
    try:
        inspect.signature(fun).bind(*range(1 + is_random))
    except TypeError as error:
        raise TypeError(
            f"{name} cannot call value_fn: {error}. Pass its other arguments to update "
            f"by name, or give {name} a sample= to draw the second one."
        ) from error
    except ValueError:
        pass
    return (lambda x, xi: fun(x, xi)) if is_random else (lambda x: fun(x))


def as_updates(layout: Layout, step: Array | list[Array], params: PyTree) -> PyTree:
    """A flat vector, or its leaves, as `params`. What does not move gets no change."""
    is_module = _is_module(params)
    parts = iter(step if isinstance(step, list) else layout.split(step))

    def update(leaf: Variable | Opaque | None, value: Any) -> Any:
        if isinstance(leaf, Variable):
            return next(parts).astype(leaf.dtype)
        if is_module and isinstance(leaf, Opaque):
            return None
        is_key = is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return None if is_key else jnp.zeros_like(value)

    values = layout.structure.flatten_up_to(params)
    return layout.structure.unflatten(map(update, layout.leaves, values))
