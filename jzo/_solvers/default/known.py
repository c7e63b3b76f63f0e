"""Evaluations that the user made before the run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.layout import Layout
from jzo._core.pytree import (
    AnyArray,
    Node,
    PyTree,
    array_module,
    is_array,
    is_number,
    is_traced,
    lists_to_arrays,
    shield,
)
from jzo._solvers.default.trials import CAPACITY

_FORM = (
    "known must be (points, values): a list of points in the structure of x0, or one "
    "such structure with a leading axis, and a number for each point"
)


class Known(Node):
    """`points` has the structure of x0, with a leading axis. A failure's value is ∞."""

    points: PyTree
    values: AnyArray

    def __repr__(self) -> str:
        return f"<{len(self.values)} evaluations>"

    def rows(self, layout: Layout) -> Array:
        """The points as flat vectors."""
        count = len(self.values)
        try:
            rows = jax.vmap(lambda x: layout.flatten(x)[0])(self.points)
            found = jax.eval_shape(jax.vmap(lambda x: layout.parts(x)[0]), self.points)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{_FORM}. Its points differ from x0: {error}") from error
        if (shapes := tuple(part.shape[1:] for part in found)) != layout.shapes:
            raise ValueError(
                f"{_FORM}. Its {count} points have the shapes {shapes}, but x0 has "
                f"{layout.shapes}."
            )
        return rows


def _stacked(*leaves: Any) -> Any:
    is_numeric = is_array(leaves[0]) or is_number(leaves[0])
    return array_module(leaves).stack(leaves) if is_numeric else leaves[0]


def read_known(known: Any) -> Known | None:
    """If they would fill more than half of the archive, the best are kept."""
    try:
        points, values = known
        xp = array_module(values)
        if isinstance(values, list | tuple):
            values = [np.nan if value is None else value for value in values]
        values = xp.asarray(values, float)
        if len(values) == 0:
            return None
        if isinstance(points, list | tuple) and len(points) == len(values):
            points = jax.tree.map(_stacked, *map(lists_to_arrays, points))
        points = jax.tree.map(
            lambda leaf: np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf, points
        )
        points = shield(lists_to_arrays(points))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{_FORM}, but reading it gave: {error}") from error
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(points)}
    if lengths != {values.shape}:
        raise ValueError(
            f"{_FORM}. Its values have the shape {values.shape}, and its points lead "
            f"with {sorted(lengths)}."
        )
    if not is_traced(points) and not all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves(points)
    ):
        raise ValueError("A point in known holds NaN or infinity. Leave it out.")
    values = xp.where(xp.isfinite(values), values, np.inf)
    best = xp.argsort(values)[: CAPACITY // 2]
    take = (
        (lambda leaf: jnp.asarray(leaf)[best])
        if is_traced(best)
        else (lambda leaf: leaf[best])
    )
    return Known(jax.tree.map(take, points), values[best])


def with_known(space, state, known):
    raise NotImplementedError
