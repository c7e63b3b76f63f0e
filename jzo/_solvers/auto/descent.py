"""Steps by the values of F, which lead to the minimiser of a noisy mean."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import faded_rms, ratio, safe_norm
from jzo._core.pytree import Node
from jzo._solvers.auto import tuning
from jzo._solvers.auto.differences import Differences
from jzo._solvers.auto.schedule import Schedule
from jzo._solvers.auto.step_size import StepSize


class Descent(Node):
    """Normalised gradient descent. Lengths are for each variable, like σ.

    Attributes:
        level: the running size of the odd parts.
        bend: the running mean of the even parts, for probes of size 1.
        scatter: the running length of Newton's step on one sample, which is how far
            the samples disagree about the minimiser.
    """

    level: Array
    bend: Array
    scatter: Array

    def including(
        self, seen: Differences, size: StepSize, schedule: Schedule
    ) -> tuple["Descent", Array]:
        """Takes in an iteration, and gives a weight for each of its directions."""
        # The clip loosens with time, since cutting rare large values biases the answer.
        reach = tuning.CLIP * jnp.sqrt(schedule.horizon) * self.level
        odd, even = _clipped(seen.odd, reach), _clipped(seen.even, reach)
        weight = jnp.where(self.level > 0, schedule.weight, 1)
        level = faded_rms(self.level, _rms(odd), weight)
        surprise = even.mean() / size.probe / size.probe - self.bend
        rate = jnp.where(seen.has_middle, jnp.minimum(2 * weight, 1), 0)
        new = self.replace(level=level, bend=self.bend + rate * surprise)

        own = new.replace(level=_rms(seen.odd)).newton(seen, size)
        own = jnp.minimum(own, tuning.LARGEST_SCATTER * size.ceiling)
        scatter = faded_rms(self.scatter, own, 1 / (1 + tuning.AGEING * schedule.age))
        return new.replace(scatter=scatter), -ratio(odd, level) / len(odd) ** 0.5

    def newton(self, seen: Differences, size: StepSize) -> Array:
        """The usual length of Newton's step, and ∞ if F does not bend upwards."""
        slope = self.level * seen.size / len(seen.plus) ** 0.5
        return ratio(slope, 2 * self.bend * size.probe, jnp.inf)

    def length(self, seen: Differences, size: StepSize, schedule: Schedule) -> Array:
        length = tuning.VALUED_STEP * size.sigma
        if schedule.has_metric:
            # Robbins and Monro's step, which undoes the bias that ranks have left.
            least = tuning.GAIN * self.scatter * schedule.sweep / schedule.age
            most = jnp.minimum(
                tuning.VALUED_STEP * size.ceiling, tuning.LONGEST_STEP * size.probe
            )
            noisy = jnp.clip(least, length, most)
        else:
            # With this little signal the steps are mostly a random walk.
            steps = jnp.minimum(schedule.planned, tuning.LONGEST_WALK)
            noisy = jnp.minimum(length, tuning.WALK * size.ceiling / jnp.sqrt(steps))
        length = jnp.where(schedule.is_noisy, noisy, length)
        return jnp.minimum(length, tuning.NEWTON_SHARE * self.newton(seen, size))


def _rms(values: Array) -> Array:
    return safe_norm(values) / len(values) ** 0.5


def _clipped(values: Array, reach: Array) -> Array:
    """reach · asinh(values / reach), written out so that a CPU can fuse it."""
    size = jnp.minimum(abs(ratio(values, reach)), jnp.finfo(values.dtype).max / 4)
    asinh = jnp.log1p(size + size * (size / (1 + jnp.hypot(1, size))))
    return jnp.where(reach > 0, reach * jnp.sign(values) * asinh, values)
