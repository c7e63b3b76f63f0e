"""The estimate of the gradient at the answer, which `tol` tests."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import faded_rms, ratio, safe_norm
from jzo._core.pytree import Node


class Residual(Node):
    """A running mean of gradients, in the user's units.

    Attributes:
        deviation: the running size of their departures from the mean.
        mass: the terms in the mean, and 0 if the answer has moved away from them.
    """

    gradient: Array
    deviation: Array
    mass: Array

    @property
    def error(self) -> Array:
        return ratio(self.deviation, jnp.sqrt(self.mass), jnp.inf)

    def including(self, gradient: Array, mass: Array) -> "Residual":
        """`gradient` counts as one of `mass` terms."""
        surprise = gradient - self.gradient
        weight = 1 / jnp.maximum(mass, 2)
        deviation = faded_rms(self.deviation, safe_norm(surprise), weight)
        new = Residual(self.gradient + surprise / mass, deviation, mass)
        return optax.tree.where(jnp.isfinite(deviation), new, self.outdated())

    def exactly(self, gradient: Array) -> "Residual":
        zero = jnp.zeros_like(self.mass)
        new = Residual(gradient, zero, zero + 1)
        return optax.tree.where(jnp.isfinite(gradient).all(), new, self.outdated())

    def outdated(self) -> "Residual":
        return self.replace(mass=jnp.zeros_like(self.mass))


def no_residual(x: Array) -> Residual:
    zero = jnp.zeros((), x.dtype)
    return Residual(jnp.zeros_like(x), zero, zero)
