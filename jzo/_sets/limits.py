"""The set in which the mean of the objective's other outputs must lie."""

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.layout import Layout
from jzo._core.pytree import Node, static
from jzo._sets.base import ConvexSet, Projection
from jzo._sets.box import Box


class Limits(Node):
    """`region` is bound to the `size` flattened outputs.

    `is_seeded` says that F takes a ξ, and so is surely meant to be random.
    """

    region: ConvexSet
    size: int = static()
    is_seeded: bool = static()

    @property
    def is_limited(self) -> Array:
        """The other outputs are only reported, and may be anything."""
        return xp.broadcast_to(self.region.involves(), self.size)

    def projection(self, units: Array) -> Projection:
        """The nearest allowed outputs, with each distance measured in its unit."""
        # Outputs with no unit hardly give way, but their squares must stay in range.
        least = float(xp.finfo(units.dtype).eps) ** 2 * units.max()
        return self.region.projection(xp.where(least > 0, xp.maximum(units, least), 1))

    def gaps(self, outputs: Array, units: Array) -> Array:
        """How far each output is above the nearest allowed ones, or below them."""
        return outputs - self.projection(units)(outputs)


def limits_on(outputs: Layout | None, subject_to: ConvexSet, is_seeded: bool) -> Limits:
    """A black box's outputs are None before its first call, and have no limit yet."""
    if outputs is None:
        return Limits(Box(-np.inf, np.inf), 1, is_seeded)
    try:
        return Limits(subject_to.bind(outputs, ()), outputs.size, is_seeded)
    except (TypeError, ValueError) as error:
        cause = str(error).replace("x0", "the outputs").replace("constraint", "it")
        raise type(error)(
            f"subject_to does not fit fun's outputs, which are {outputs.names}: {cause}"
        ) from error
