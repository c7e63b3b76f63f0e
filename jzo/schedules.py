"""Step and batch rules, as functions of the iteration k = 0, 1, 2, ...

Any optax schedule works too. The rules here are pytrees: their numbers may be
traced, and changing one does not recompile.
"""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core import checks
from jzo._core.pytree import Node, Numeric, Scalar, is_traced
from jzo._solvers.settings import LARGEST_BATCH, BatchRule, NormTest, whole

__all__ = ["inverse_decay", "linear_batch", "norm_test", "power_batch", "power_decay"]


class _PowerBatch(Node):
    start: Numeric
    rate: Numeric
    shift: Numeric
    power: Numeric | None

    def __repr__(self) -> str:
        if self.power is None:
            return f"jzo.schedules.linear_batch({self.start}, {self.rate})"
        return f"jzo.schedules.power_batch({self.rate}, {self.power})"

    def __call__(self, k: Numeric) -> Array:
        k = jnp.asarray(k, float) + self.shift
        return whole(
            self.start + self.rate * (k if self.power is None else k**self.power)
        )


class _Decay(Node):
    start: Numeric
    floor: Numeric
    rate: Numeric
    power: Numeric

    def __repr__(self) -> str:
        if not is_traced(self.floor) and self.floor == 0:
            return f"jzo.schedules.power_decay({self.start}, {self.power})"
        return f"jzo.schedules.inverse_decay({self.start}, {self.rate}, {self.power})"

    def __call__(self, k: Numeric) -> Array:
        growth = (jnp.asarray(k, float) + 1) ** self.power
        return self.start / (self.floor + self.rate * growth)


def linear_batch(start: Scalar, rate: Scalar) -> optax.Schedule:
    """N_k = ⌈start + rate·k⌉, the batch of the paper's experiments.

    Examples:
        >>> import jzo
        >>> batch = jzo.schedules.linear_batch(5, 0.1)
        >>> [int(batch(k)) for k in (0, 1, 10, 11)]
        [5, 6, 6, 7]
    """
    rate = checks.real("rate", rate, zero_ok=True)
    return _PowerBatch(checks.real("start", start), rate, 0.0, None)


def power_batch(start: Scalar, power: Scalar) -> optax.Schedule:
    """N_k = ⌈start·(k + 1)^power⌉, the batch of the paper's theorems.

    Examples:
        >>> import jzo
        >>> int(jzo.schedules.power_batch(3, 0.5)(15))
        12
    """
    power = checks.real("power", power, zero_ok=True)
    return _PowerBatch(0.0, checks.real("start", start), 1.0, power)


def power_decay(start: Scalar, power: Scalar = 0.5) -> optax.Schedule:
    """γ_k = start / (k + 1)^power, the diminishing step of the paper's theorem.

    Examples:
        >>> import jzo
        >>> float(jzo.schedules.power_decay(1.0)(3))
        0.5
    """
    power = checks.real("power", power, zero_ok=True)
    return _Decay(checks.real("start", start, zero_ok=True), 0.0, 1.0, power)


def inverse_decay(start: Scalar, rate: Scalar, power: Scalar = 1.0) -> optax.Schedule:
    """γ_k = start / (1 + rate·(k + 1)^power), the steps of the paper's experiments.

    Examples:
        >>> import jzo
        >>> float(jzo.schedules.inverse_decay(1.0, 0.25)(3))
        0.5
    """
    return _Decay(
        checks.real("start", start, zero_ok=True),
        1.0,
        checks.real("rate", rate, zero_ok=True),
        checks.real("power", power, zero_ok=True),
    )


def norm_test(
    start: int = 4, theta: Scalar = 0.9, max_size: int | None = None
) -> BatchRule:
    """A `batch_size` that grows when the estimate is too noisy to trust.

    This is the norm test of Bollapragada and Wild. With V the sample variance of the
    N terms of the estimate and G the residual, the next batch has ⌈V / (θ‖G‖)²⌉
    pairs if V/N > (θ‖G‖)². It never shrinks, at most doubles in one iteration, and
    grows only up to an eighth of the evaluations that are left.

    Args:
        start: the first batch, at least 2.
        theta: θ. A smaller value makes the batch grow sooner.
        max_size: a limit on the batch.

    Examples:
        >>> import jax, jax.numpy as jnp, jzo
        >>> def fun(x, key):
        ...     return jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)
        >>> solver = jzo.vrg_zo(0.2, 0.01, jzo.schedules.norm_test(4))
        >>> result = jzo.minimize(fun, jnp.ones(3), key=0, solver=solver, max_evals=2e4)
        >>> bool(result.state.batch_size > 100)
        True
    """
    start = checks.count("start", start, minimum=2)
    largest = LARGEST_BATCH if max_size is None else max_size
    largest = min(checks.count("max_size", largest, minimum=start), LARGEST_BATCH)
    return NormTest(start, checks.real("theta", theta), largest)
