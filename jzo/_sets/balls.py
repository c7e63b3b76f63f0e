"""Norm balls and the simplex."""

from jax import Array

from jzo._core import checks
from jzo._core.arrays import while_loop, xp
from jzo._core.layout import Layout
from jzo._core.linalg import inner, ratio, safe_norm
from jzo._core.pytree import (
    AnyArray,
    PyTree,
    Scalar,
    array_module,
    lists_to_arrays,
    shield,
)
from jzo._sets.base import ConvexSet, Faces, Projection, flat_values, metric_weights

_MAX_NEWTON_STEPS = 60


class Ball(ConvexSet):
    radius: AnyArray
    center: PyTree

    def bind(self, layout: Layout, fixed: tuple) -> "Ball":
        radius = array_module(self.radius).asarray(self.radius, layout.dtype)
        return type(self)(radius, flat_values("center", self.center, layout, 0.0))

    def widths(self, n: int) -> AnyArray:
        return 2 * self.radius / n**0.5

    def projection(self, scale: Array | None) -> Projection:
        def project(x: Array) -> Array:
            offset = x - self.center
            outside = self.length(offset) > self.radius
            # A stand-in keeps the unused branch finite and its loop short.
            radius = xp.where(outside, self.radius, 0)
            nearest = self.shrink(offset, radius, scale)
            # Land just inside, so that rounding cannot leave the point outside.
            margin = 1 - 2 * xp.finfo(x.dtype).eps
            nearest = nearest * (margin * ratio(radius, self.length(nearest)))
            return xp.where(outside, self.center + nearest, x)

        return project

    def length(self, offset: Array) -> Array:
        raise NotImplementedError

    def shrink(self, offset: Array, radius: Array, scale: Array | None) -> Array:
        """The projection of an outside point, up to a positive factor."""
        raise NotImplementedError


class L2Ball(Ball):
    def length(self, offset: Array) -> Array:
        return safe_norm(offset)

    def shrink(self, offset: Array, radius: Array, scale: Array | None) -> Array:
        if scale is None:
            return offset
        weights = metric_weights(scale, offset)

        def newton(carry: tuple) -> tuple:
            """Solves 1/‖y(λ)‖ = 1/radius for y(λ) = offset / (1 + λ·weights)."""
            steps, multiplier, _ = carry
            divisor = 1 + multiplier * weights
            length = safe_norm(offset / divisor)
            unit = ratio(offset / divisor, length)
            excess = ratio(length, radius, 1) - 1
            change = ratio(excess, inner(unit * unit, weights / divisor))
            far = excess > 4 * xp.finfo(offset.dtype).eps
            return steps + 1, multiplier + change, far

        multiplier = while_loop(
            lambda carry: carry[2] & (carry[0] < _MAX_NEWTON_STEPS),
            newton,
            (0, xp.zeros((), offset.dtype), True),
        )[1]
        return offset / (1 + multiplier * weights)


class L1Ball(Ball):
    def length(self, offset: Array) -> Array:
        return abs(offset).sum()

    def shrink(self, offset: Array, radius: Array, scale: Array | None) -> Array:
        return xp.sign(offset) * _onto_simplex(abs(offset), radius, scale)


class Simplex(ConvexSet):
    total: AnyArray

    def bind(self, layout: Layout, fixed: tuple) -> "Simplex":
        return Simplex(array_module(self.total).asarray(self.total, layout.dtype))

    def widths(self, n: int) -> AnyArray:
        return self.total * (2 / n) ** 0.5

    def _faces(self, probes: Array) -> Faces:
        ones = xp.ones(probes.shape[1])
        normals = xp.vstack([-xp.diag(ones), ones, -ones])
        offsets = xp.hstack([0 * ones, self.total, -self.total])
        return Faces(lambda rows: rows @ normals.T, offsets)

    def projection(self, scale: Array | None) -> Projection:
        def project(x: Array) -> Array:
            nearest = _onto_simplex(x, self.total, scale)
            return nearest * ratio(self.total, nearest.sum())

        return project


def _onto_simplex(x: Array, total: Array, scale: Array | None) -> Array:
    """max(x − λ·weights, 0) with sum `total`, by Michelot's active-set iteration."""
    weights = metric_weights(scale, x)
    if scale is None:
        x = x - x.max()  # changes only λ, and keeps a huge x from swamping `total`

    def shifted(active: Array) -> Array:
        excess = xp.where(active, x, 0).sum() - total
        return x - weights * ratio(excess, xp.where(active, weights, 0).sum())

    def drop_negatives(carry: tuple) -> tuple:
        active = carry[0] & (shifted(carry[0]) > 0)
        return active, xp.any(active != carry[0])

    start = xp.ones(x.shape, bool), True
    active = while_loop(lambda carry: carry[1], drop_negatives, start)[0]
    # Rounding can drop every coordinate: the last to go then takes the total.
    last = xp.arange(len(x)) == xp.argmax(x / weights)
    values = xp.where(active.any(), shifted(active), total)
    return xp.where(xp.where(active.any(), active, last), values, 0)


def _checked_ball(kind: type[Ball], radius: AnyArray, center: PyTree) -> ConvexSet:
    radius = checks.real("radius", radius, zero_ok=True, infinity_ok=True)
    return kind(radius, shield(lists_to_arrays(center)))


def l2_ball(radius: Scalar = 1.0, center: PyTree = 0.0) -> ConvexSet:
    """The set {x : ‖x − center‖₂ ≤ radius}, over all variables together.

    Examples:
        >>> import jzo
        >>> print(jzo.l2_ball(5.0)([6.0, 8.0]).round(4))
        [3. 4.]
    """
    return _checked_ball(L2Ball, radius, center)


def l1_ball(radius: Scalar = 1.0, center: PyTree = 0.0) -> ConvexSet:
    """The set {x : ‖x − center‖₁ ≤ radius}, over all variables together.

    Examples:
        >>> import jzo
        >>> print(jzo.l1_ball(3.0)([4.0, -3.0, 1.0]).round(4))
        [ 2. -1.  0.]
    """
    return _checked_ball(L1Ball, radius, center)


def simplex(total: Scalar = 1.0) -> ConvexSet:
    """The set {x : x ≥ 0, Σx = total}, over all variables together.

    Examples:
        >>> import jzo
        >>> jzo.simplex()([1.0, 0.5, -1.0]).tolist()
        [0.75, 0.25, 0.0]
    """
    return Simplex(checks.real("total", total, zero_ok=True))
