"""Bounds on each variable."""

import functools
import warnings
from typing import Any

import numpy as np
from jax import Array

from jzo._core import arrays
from jzo._core.layout import Layout, is_scalar
from jzo._core.pytree import (
    AnyArray,
    PyTree,
    array_module,
    is_number,
    is_traced,
    lists_to_arrays,
    named_leaves,
    reveal,
    shield,
)
from jzo._sets.base import ConvexSet, Faces, Projection


class Box(ConvexSet):
    lower: PyTree
    upper: PyTree

    def bind(self, layout: Layout, fixed: tuple) -> "Box":
        bound = self._flattened(layout, fixed)
        return bound if layout.is_whole is None else bound._whole(layout.is_whole)

    def _whole(self, is_whole: np.ndarray) -> "Box":
        """With whole bounds for whole variables, so that rounding stays inside."""
        xp = array_module(self)
        lower = xp.where(is_whole, xp.ceil(self.lower), self.lower)
        upper = xp.where(is_whole, xp.floor(self.upper), self.upper)
        if xp is np and (lower > upper).any():
            raise ValueError(
                f"An integer variable has no whole number between its bounds, which "
                f"lie between {upper[lower > upper][0]:g} and the next one. Widen "
                f"them, or mark it False in integer=."
            )
        return Box(lower, upper)

    def _flattened(self, layout: Layout, fixed: tuple) -> "Box":
        lower, upper = reveal((self.lower, self.upper))
        xp = array_module(lower, upper)
        types = {variable.dtype for variable in layout.variables}
        if len(types) == 1 and is_scalar(lower) and is_scalar(upper):
            inward = _inward_once if is_number(lower) and is_number(upper) else _inward
            return Box(*inward(xp, lower, upper, types.pop(), layout.dtype))
        _warn_of_integers(layout, fixed, lower, upper)
        lower = layout.spread("box's lower bound", lower, -np.inf)
        upper = layout.spread("box's upper bound", upper, np.inf)
        _check_order(lower, upper)
        parts = [
            _inward(xp, low.ravel(), high.ravel(), variable.dtype, layout.dtype)
            for variable, low, high in zip(
                layout.variables, layout.split(lower), layout.split(upper), strict=True
            )
        ]
        return Box(*(xp.concatenate(side) for side in zip(*parts, strict=True)))

    def projection(self, scale: Array | None) -> Projection:
        return lambda x: arrays.xp.clip(x, self.lower, self.upper)

    def widths(self, n: int) -> AnyArray:
        return self.upper - self.lower

    def involves(self) -> AnyArray:
        return arrays.xp.isfinite(self.lower) | arrays.xp.isfinite(self.upper)

    def _faces(self, probes: Array) -> Faces:
        join, zeros = arrays.xp.concatenate, arrays.xp.zeros(probes.shape[1])
        offsets = join([zeros + self.upper, zeros - self.lower])
        return Faces(lambda rows: join([rows, -rows], -1), offsets)


def _inward(
    xp: Any, lower: AnyArray, upper: AnyArray, dtype: np.dtype, flat_dtype: np.dtype
) -> tuple[AnyArray, AnyArray]:
    """Bounds that `dtype` holds exactly, so that no rounding can leave the box."""
    lower, upper = xp.asarray(lower, float), xp.asarray(upper, float)
    with np.errstate(over="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)
        infinity = xp.asarray(np.inf, dtype)
        above, below = xp.nextafter(low, infinity), xp.nextafter(high, -infinity)
    inner_low = xp.where(low.astype(float) < lower, above, low)
    inner_high = xp.where(high.astype(float) > upper, below, high)
    crossed = inner_low > inner_high  # no such number lies between them
    return (
        xp.where(crossed, low, inner_low).astype(flat_dtype),
        xp.where(crossed, low, inner_high).astype(flat_dtype),
    )


_inward_once = functools.lru_cache(maxsize=64)(_inward)


def _warn_of_integers(layout: Layout, fixed: tuple, *sides: PyTree) -> None:
    """An integer with bounds of its own was surely meant to be a variable."""
    for name in layout.integers(fixed):
        bounds = [named_leaves(side).get(name, np.inf) for side in sides]
        if not is_traced(bounds) and any(np.isfinite(one).any() for one in bounds):
            warnings.warn(
                f"x0's `{name}` has bounds, but is an integer and so is held still. "
                f"To optimise it, mark it in integer= or write it as a float. If not, "
                f"make its bounds None.",
                stacklevel=2,
            )


def _check_order(lower: AnyArray, upper: AnyArray) -> None:
    is_plain = is_number(lower) and is_number(upper)
    if (is_plain and lower < upper) or is_traced((lower, upper)):
        return
    lower, upper = np.broadcast_arrays(np.atleast_1d(lower), upper)
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        raise ValueError(
            f"box needs lower <= upper with a finite point between them, but got "
            f"lower={lower[wrong][0]} and upper={upper[wrong][0]}. For a side with no "
            f"bound, use None or an infinity."
        )


def box(lower: PyTree = None, upper: PyTree = None) -> ConvexSet:
    """The set {x : lower ≤ x ≤ upper}.

    Bounds are rounded inward to the type of each leaf, so a projected point is
    inside exactly. Equal bounds fix a variable.

    Args:
        lower: a number for all variables, or arrays in the structure of x0. None,
            an infinity or a missing dict key leaves that side open.
        upper: likewise.

    Returns:
        A set for `constraint=`. Calling it projects a point.

    Examples:
        >>> import jzo
        >>> jzo.box(0, [1, 5])([2.0, 3.0]).tolist()
        [1.0, 3.0]
    """
    lower = -np.inf if lower is None else lists_to_arrays(lower)
    upper = np.inf if upper is None else lists_to_arrays(upper)
    plain = all(is_scalar(side) or hasattr(side, "shape") for side in (lower, upper))
    if plain and (is_scalar(lower) or is_scalar(upper) or lower.shape == upper.shape):
        _check_order(lower, upper)
    return Box(shield(lower), shield(upper))
