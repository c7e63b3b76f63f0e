"""The answer under noise. A window forgets, so its minimisers are averaged."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import norm
from jzo._core.pytree import Node
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.model import Model


class Average(Node):
    """The mean of about the last `mass` centres."""

    point: Array
    mass: Array

    def including(self, model: Model, lowest: Array, age: Array) -> "Average":
        """Shortens its memory while the model thinks that it lags behind `lowest`."""
        both = jnp.concatenate([model.local(self.point[None]), lowest[None]])
        mean, covariance = model.process.mean(both), model.process.covariance(both)
        doubt = jnp.sqrt(jnp.maximum(jnp.trace(covariance) - 2 * covariance[0, 1], 0))
        is_level = (mean[0] - mean[1] <= tuning.LAG * doubt) & (
            norm(both[0] - lowest) <= tuning.FAR
        )
        mass = jnp.where(is_level, self.mass + 1, tuning.FADING * self.mass)
        longest = jnp.maximum(tuning.AVERAGED * age.astype(mass.dtype), 1)
        mass = jnp.clip(mass, 1, longest)
        change = model.placed(lowest[None])[0] - self.point
        return Average(self.point + change / mass, mass)
