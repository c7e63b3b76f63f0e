"""The range of an integer type, as a part of the set."""

import numpy as np

from jzo._core.layout import Layout
from jzo._core.pytree import array_module
from jzo._sets.base import ConvexSet
from jzo._sets.box import Box
from jzo._sets.intersection import Intersection


def _type_bounds(layout: Layout) -> np.ndarray:
    """A wide type's ends are left out, so that a free problem stays free.

    `Variable.rounded` stops at those all the same.
    """
    bounds = np.repeat(np.array([[-np.inf], [np.inf]], layout.dtype), layout.size, 1)
    for leaf in layout.variables:
        if leaf.int_type is None:
            continue
        ends = np.iinfo(leaf.int_type)
        if ends.bits < 32 or ends.min == 0:
            bounds[0, leaf.start : leaf.stop] = ends.min
        if ends.bits < 32:
            bounds[1, leaf.start : leaf.stop] = ends.max
    return bounds


def within_integer_types(region: ConvexSet | None, layout: Layout) -> ConvexSet | None:
    """A bound set, less the points that the types of x0 cannot hold."""
    if layout.is_whole is None or np.isinf(bounds := _type_bounds(layout)).all():
        return region
    lower, upper = bounds
    if region is None:
        return Box(lower, upper)
    if isinstance(region, Intersection):
        return Intersection((*region.members, Box(lower, upper)))
    if not isinstance(region, Box):
        return Intersection((region, Box(lower, upper)))
    xp = array_module(region)
    lower, upper = xp.maximum(region.lower, lower), xp.minimum(region.upper, upper)
    if xp is np and (lower > upper).any():
        raise ValueError(
            "An integer variable has bounds outside the range of its type in x0. Write "
            "it in a wider type, such as int64."
        )
    return Box(lower, upper)
