"""Reads a start as users write it."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jzo._core.labels import is_series, series_values
from jzo._core.layout import Layout, Variable, has_type, layout_of, per_leaf, resolved
from jzo._core.placement import beside
from jzo._core.pytree import AnyArray, PyTree, array_module, is_array, lists_to_arrays


class Start(NamedTuple):
    """A start that has been read."""

    layout: Layout
    point: AnyArray
    fixed: tuple


def _as_float(leaf: Any) -> Any:
    if not has_type(leaf, jnp.integer):
        return leaf
    if is_series(leaf):
        return leaf.astype(float)
    return array_module(leaf).asarray(leaf, float)


def _any_marked(mark: Any) -> bool:
    arrays = [np.asarray(one) for one in jax.tree.leaves(mark)]
    if any(array.dtype != bool for array in arrays):
        raise TypeError(
            f"integer must hold bools, but got {mark!r}. Write True for each variable "
            f"that is a whole number and False for the others, in the structure of x0."
        )
    return any(array.any() for array in arrays)


def _with_whole_numbers(
    written: PyTree, x0: PyTree, frozen: Any, integer: Any
) -> tuple[PyTree, Layout]:
    """`x0` with its marked integers as floats, and a layout that rounds them."""
    values, structure = cast(tuple[list, Any], jax.tree.flatten(x0))
    integer, frozen = resolved(integer, written), resolved(frozen, written)
    marks = per_leaf("integer", integer, structure)
    holds = per_leaf("frozen", frozen, structure)
    x0 = structure.unflatten(
        _as_float(value) if _any_marked(mark) and not held else value
        for value, mark, held in zip(values, marks, holds, strict=True)
    )
    layout = layout_of(x0, frozen)
    is_whole = layout.spread("integer", integer, 0) > 0

    def marked(leaf: Any, value: Any) -> Any:
        if not isinstance(leaf, Variable):
            return leaf
        whole = is_whole[leaf.start : leaf.stop]
        if whole.all():
            is_int = has_type(value, jnp.integer)
            value = series_values(value) if is_series(value) else value
            int_type = value.dtype if is_int and is_array(value) else None
            return leaf._replace(whole=True, is_int=is_int, int_type=int_type)
        return leaf._replace(whole=bool(whole.any()) and tuple(whole.tolist()))

    leaves = map(marked, layout.leaves, jax.tree.leaves(written))
    return x0, Layout(structure, tuple(leaves))


def read_start(x0: PyTree, frozen: Any = None, integer: Any = None) -> Start:
    """The layout, flat vector and fixed arrays of a start as users write it."""
    if isinstance(x0, Start):
        return x0
    x0 = written = x0 if is_array(x0) else lists_to_arrays(x0)
    if not any(has_type(leaf, jnp.inexact) for leaf in jax.tree.leaves(x0)):
        x0 = jax.tree.map(_as_float, x0)
    if integer is None:
        layout = layout_of(x0, frozen)
    else:
        x0, layout = _with_whole_numbers(written, x0, frozen, integer)
    xp = array_module(x0)
    with np.errstate(over="ignore"):
        flat, fixed = layout.flatten(x0, xp)
    if xp is np and not np.isfinite(flat).all():
        raise ValueError(
            f"x0 contains NaN, infinity or a number too large for {layout.dtype}. "
            f"Start from a finite point."
        )
    return Start(layout, beside(x0, flat) if xp is np else flat, fixed)
