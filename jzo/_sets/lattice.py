"""Rounds a point of a set to whole numbers, without leaving the set."""

import jax.numpy as jnp
from jax import Array, lax

from jzo._sets.base import ConvexSet
from jzo._sets.box import Box

_STIFFNESS = 0.03  # the scale of a whole variable, so that the real ones give way
_ROUNDING = 64  # a point this many floats outside the set counts as inside


def is_inside(region: ConvexSet, x: Array) -> Array:
    """Up to rounding."""
    return abs(region.projection(None)(x) - x).max() <= _tolerance(x)


def _tolerance(x: Array) -> Array:
    return _ROUNDING * jnp.finfo(x.dtype).eps * jnp.maximum(abs(x).max(), 1)


def rounded(region: ConvexSet | None, is_whole: Array, x: Array) -> Array:
    """By the largest remainder method, for any set.

    While the rounded point is outside, the real variables make up for it as far as
    they can. Then the whole variable that rounding has moved furthest the wrong way
    goes one unit back. That may fail on an equation with unequal coefficients.
    """
    nearest = jnp.where(is_whole, jnp.round(x), x)
    if region is None or isinstance(region, Box):  # its bounds are whole
        return nearest
    project = region.projection(jnp.where(is_whole, _STIFFNESS, jnp.maximum(abs(x), 1)))

    def made_up(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inside = project(carry[0])
        push = jnp.where(is_whole, inside - carry[0], 0)
        return jnp.where(is_whole, carry[0], inside), push

    def repaired(carry: tuple) -> tuple:
        steps, z, _ = carry
        z, push = lax.fori_loop(0, 3, made_up, (z, z))
        is_outside = abs(push).max() > _tolerance(z)
        is_pushed = abs(push) > _STIFFNESS * abs(push).max()
        chosen = jnp.argmax(jnp.where(is_pushed, jnp.sign(push) * (x - z), -jnp.inf))
        back = jnp.where(is_outside, jnp.sign(push[chosen]), 0)
        return steps + 1, z.at[chosen].add(back), is_outside

    return lax.while_loop(
        lambda carry: carry[2] & (carry[0] < 2 * len(x) + 8),
        repaired,
        (0, nearest, True),
    )[1]
