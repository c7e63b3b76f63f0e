"""Directions from a function of the user's."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._compile.staged import Staged, stage
from jzo._core.linalg import norm, ratio
from jzo._core.pytree import is_traced
from jzo._sampling import counter
from jzo._sampling.directions import Directions, Rows, Span

Draw = Callable[[Array, int], Array]


def _checked_draw(draw: Draw, n: int, key: Array) -> Array:
    vector = draw(key, n)
    if np.shape(vector) != (n,):
        raise TypeError(
            f"directions(key, n) must return a vector of n = {n} numbers, but returned "
            f"one of shape {np.shape(vector)}."
        )
    return jnp.asarray(vector, np.float32)


class OwnDirections:
    """A user's function as it is now, compared by what it computes."""

    def __init__(self, draw: Draw, n: int) -> None:
        key = jax.ShapeDtypeStruct((), jax.random.key_dtype(counter.KEY_KIND))
        with jax.enable_x64(False):  # so that a black box gets the same directions
            self._draw: Staged = stage(
                functools.partial(_checked_draw, draw, n), (key,)
            )
        if is_traced(self._draw):
            raise TypeError(
                "directions shapes the program, so it cannot close over a traced value."
            )

    def __hash__(self) -> int:
        return hash(self._draw.program)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnDirections) and self._draw.equals(other._draw)

    def __call__(self, span: Span) -> Directions:
        indices = span.first + jnp.arange(span.count, dtype=np.int32)
        # With the inverted key, no direction shares its randomness with a sample.
        keys = counter.sample_keys(~span.key, span.iteration, indices)
        rows = jax.vmap(self._draw)(keys)
        return Rows(rows, ratio(1, norm(rows)))
