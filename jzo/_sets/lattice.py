"""Rounds a point of a set to whole numbers, without leaving the set."""

from jax import Array

from jzo._core.arrays import repeat, while_loop, with_rows, xp
from jzo._sets.base import ConvexSet
from jzo._sets.box import Box

_STIFFNESS = 0.03  # the scale of a whole variable, so that the real ones give way
_ROUNDING = 64  # a point this many floats outside the set counts as inside


def is_inside(region: ConvexSet, x: Array) -> Array:
    """Up to rounding."""
    return abs(region.projection(None)(x) - x).max() <= _tolerance(x)


def _tolerance(x: Array) -> Array:
    return _ROUNDING * xp.finfo(x.dtype).eps * xp.maximum(abs(x).max(), 1)


def rounded(region: ConvexSet | None, is_whole: Array, x: Array) -> Array:
    """By the largest remainder method, for any set.

    While the rounded point is outside, the real variables make up for it as far as
    they can. Then the whole variable that rounding has moved furthest the wrong way
    goes one unit back. That may fail on an equation with unequal coefficients.
    """
    nearest = xp.where(is_whole, xp.round(x), x)
    if region is None or isinstance(region, Box):  # its bounds are whole
        return nearest
    project = region.projection(xp.where(is_whole, _STIFFNESS, xp.maximum(abs(x), 1)))

    def made_up(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inside = project(carry[0])
        push = xp.where(is_whole, inside - carry[0], 0)
        return xp.where(is_whole, carry[0], inside), push

    def repaired(carry: tuple) -> tuple:
        steps, z, _ = carry
        z, push = repeat(3, made_up, (z, z))
        is_outside = abs(push).max() > _tolerance(z)
        is_pushed = abs(push) > _STIFFNESS * abs(push).max()
        chosen = xp.argmax(xp.where(is_pushed, xp.sign(push) * (x - z), -xp.inf))
        back = xp.where(is_outside, xp.sign(push[chosen]), 0)
        return steps + 1, with_rows(z, chosen, z[chosen] + back), is_outside

    return while_loop(
        lambda carry: carry[2] & (carry[0] < 2 * len(x) + 8),
        repaired,
        (0, nearest, ~is_inside(region, nearest) if xp.is_numpy else True),
    )[1]
