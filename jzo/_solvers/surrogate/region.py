"""Where the search is, and the shape of its steps."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import dot, norm, ratio
from jzo._core.pytree import Node
from jzo._solvers.surrogate import tuning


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

    def at_least(self, lengths: Array) -> "Region":
        """Stretched, so that a step moves each variable by about this much or more."""
        factors = jnp.maximum(ratio(lengths, norm(self.steps.T)), 1)
        return Region(
            self.centre, self.steps * factors[None], self.whitening / factors[:, None]
        )


def round_region(centre: Array, width: Array) -> Region:
    step = tuning.FIRST_STEP * width / len(width) ** 0.5
    return Region(centre, jnp.diag(step), jnp.diag(1 / step))
