"""Where the search is, and the shape of its steps."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import dot
from jzo._core.pytree import Node
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search.coordinates import Coordinates, coordinates_of
from jzo._solvers.surrogate import tuning


class Chart(Node):
    """The map from the coordinates of the search into the user's set."""

    space: ScaledSpace
    coordinates: Coordinates

    def point(self, u: Array) -> Array:
        rows = self.coordinates.decode(u).reshape(-1, u.shape[-1])
        return jax.vmap(self.space.project)(rows).reshape(u.shape)

    def inside(self, u: Array) -> Array:
        return self.coordinates.encode(self.point(u))


def chart_of(space: ScaledSpace, x: Array) -> Chart:
    """A model has no trouble with a bound, so the box is not folded."""
    return Chart(space, coordinates_of(space, x).replace(fold=None))


class Region(Node):
    """A step z moves the centre by z·`steps`. `whitening` is the inverse of that."""

    centre: Array
    steps: Array
    whitening: Array

    def whitened(self, points: Array) -> Array:
        return dot(points - self.centre[None], self.whitening)

    def moved(self, centre: Array, spread: Array, rate: Array) -> "Region":
        """Drifts towards steps with the covariance `spread`, as in CMA-ES."""
        values, axes = jnp.linalg.eigh(spread.astype(centre.dtype))
        change = jnp.clip(values, 0, tuning.LARGEST_SPREAD) - 1
        roots = jnp.sqrt(1 + rate.astype(centre.dtype) * change)[None]
        steps = dot(dot(axes * roots, axes.T), self.steps)
        whitening = dot(self.whitening, dot(axes / roots, axes.T))
        is_sound = jnp.isfinite(centre.sum() + steps.sum() + whitening.sum())
        return optax.tree.where(is_sound, Region(centre, steps, whitening), self)


def round_region(centre: Array, width: Array) -> Region:
    step = tuning.FIRST_STEP * width / len(width) ** 0.5
    return Region(centre, jnp.diag(step), jnp.diag(1 / step))
