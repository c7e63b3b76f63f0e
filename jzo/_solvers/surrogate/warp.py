"""Makes the values of a window fit for a Gaussian process."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import ratio
from jzo._core.pytree import Node
from jzo._solvers.search import tuning as shared
from jzo._solvers.surrogate import tuning


def quantile(values: Array, is_known: Array, share: float) -> Array:
    """Of the known values, and 0 if there are none."""
    rank = (share * is_known.sum(dtype=values.dtype)).astype(int)
    found = jnp.sort(jnp.where(is_known, values, jnp.inf))[rank]
    return jnp.where(jnp.isfinite(found), found, 0)


class Warp(Node):
    """y ↦ log(1 + (y − least)/knee), standardised. Below the knee it is linear."""

    least: Array
    knee: Array
    mean: Array
    deviation: Array

    def value(self, target: Array) -> Array:
        return self.least + self.knee * jnp.expm1(self.mean + self.deviation * target)

    def slope(self, target: Array) -> Array:
        """The derivative of `value`."""
        return self.knee * self.deviation * jnp.exp(self.mean + self.deviation * target)

    def unbiased(self, targets: Array, fitted: Array) -> Array:
        """The targets under the warp's tangent at the fit, as in a quasi-likelihood.

        A fit to logarithms would find a geometric mean. A fit to these finds the mean.
        """
        residuals = self.deviation * (targets - fitted)
        linear = jnp.minimum(jnp.expm1(residuals), tuning.LARGEST_LOG)
        return fitted + ratio(linear, self.deviation)


def _is_penalty(gaps: Array) -> Array:
    """Whether each is a constant, far above the rest, that stands for a failure."""
    is_top = gaps == gaps.max()
    usual = quantile(gaps, ~is_top & (gaps > 0), 0.5)
    return is_top & (is_top.sum() > 1) & (usual > 0) & (gaps > shared.CLIFF * usual)


def warped(
    values: Array, is_filled: Array, is_noisy: Array, scatter: Array
) -> tuple[Warp, Array, Array]:
    """The warp, the targets, and which are usable: neither failed nor wild."""
    is_finite = is_filled & jnp.isfinite(values)
    least = jnp.where(is_finite, values, jnp.inf).min()
    gaps = jnp.where(is_finite, values - least, 0)
    typical = quantile(gaps, gaps > 0, tuning.TYPICAL)
    is_usable = is_finite & (gaps <= tuning.WILD * typical) & ~_is_penalty(gaps)
    knee = quantile(gaps, is_usable & (gaps > 0), 0.5)
    knee *= jnp.where(is_noisy, tuning.KNEE[1], tuning.KNEE[0]).astype(knee.dtype)
    knee = jnp.maximum(knee, tuning.RARE_KNEE * scatter)  # for rare samples
    logs = jnp.where(is_usable, jnp.log1p(ratio(gaps, knee)), 0)
    # Under noise a cliff would otherwise take up all the variance.
    logs = jnp.where(is_noisy, jnp.minimum(logs, tuning.LARGEST_LOG), logs)
    count = is_usable.sum(dtype=logs.dtype)
    mean = ratio(logs.sum(), count)
    logs = jnp.where(is_usable, logs - mean, 0)
    deviation = jnp.sqrt(ratio((logs * logs).sum(), count))
    return Warp(least, knee, mean, deviation), ratio(logs, deviation), is_usable
