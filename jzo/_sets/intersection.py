"""The intersection of several sets, projected onto by Dykstra's algorithm."""

import functools
from typing import Any

from jax import Array

from jzo._core.arrays import repeat, while_loop, xp
from jzo._core.layout import Layout
from jzo._core.linalg import safe_norm
from jzo._core.pytree import Numeric
from jzo._sets.base import ConvexSet, Faces, Projection, as_set, joined
from jzo._sets.box import Box

_MAX_SWEEPS = 2000


class Intersection(ConvexSet):
    may_be_empty = True
    members: tuple[ConvexSet, ...]

    def bind(self, layout: Layout, fixed: tuple) -> "Intersection":
        return Intersection(tuple(one.bind(layout, fixed) for one in self.members))

    def widths(self, n: int) -> Numeric:
        return functools.reduce(xp.minimum, [one.widths(n) for one in self.members])

    def involves(self) -> Numeric:
        marks = [one.involves() for one in self.members]
        return functools.reduce(xp.logical_or, marks)

    def projection(self, scale: Array | None) -> Projection:
        projections = [one.projection(scale) for one in self.members]

        def sweep(carry: tuple) -> tuple:
            sweeps, x, corrections, _ = carry
            # If the nearest point takes too long, settle for a feasible one:
            # without corrections these are plain alternating projections.
            patient = xp.asarray(sweeps < _MAX_SWEEPS, x.dtype)
            moving, updated = xp.array(False), []
            for project, correction in zip(projections, corrections, strict=True):
                shifted = x + patient * correction
                nearest = project(shifted)
                noise = 2 * xp.finfo(x.dtype).eps * (abs(shifted) + abs(nearest))
                moving = moving | xp.any(abs(nearest - x) > noise.max())
                x = nearest
                updated.append(shifted - nearest)
            return sweeps + 1, x, updated, moving

        def settle(x: Array) -> Array:
            corrections = [xp.zeros_like(x)] * len(projections)
            return while_loop(
                lambda carry: carry[3] & (carry[0] < 2 * _MAX_SWEEPS),
                sweep,
                (0, x, corrections, True),
            )[1]

        # The second pass removes the rounding error that a distant x leaves.
        return lambda x: repeat(2, lambda _, y: settle(y), x)

    def _faces(self, probes: Array) -> Faces:
        return joined([one._faces(probes) for one in self.members])

    def misses(self, x: Array) -> Numeric:
        tolerance = xp.finfo(x.dtype).eps ** 0.5 * safe_norm(x)
        tolerance = tolerance + xp.finfo(x.dtype).eps
        gaps = [safe_norm(one.projection(None)(x) - x) for one in self.members]
        return xp.max(xp.stack(gaps)) > tolerance


def intersection(*sets: Any) -> ConvexSet:
    """The points that lie in all of `sets`, which may be projections of your own.

    The projection is iterative (Dykstra's algorithm). Its result satisfies a box
    exactly and the other sets up to rounding. An empty intersection is reported
    when a run starts.

    Examples:
        >>> import jzo
        >>> budget = jzo.intersection(jzo.box(0, 1), jzo.halfspace(1.0, 1.5))
        >>> print(budget([3.0, 1.0]).round(4))
        [1.  0.5]
    """
    if not sets:
        raise ValueError("intersection needs at least one set.")
    members: list[ConvexSet] = []
    for one in sets:
        one = as_set("Each argument of intersection", one)
        members += one.members if isinstance(one, Intersection) else [one]
    # The set that is projected onto last is met exactly.
    return Intersection(tuple(sorted(members, key=lambda one: isinstance(one, Box))))
