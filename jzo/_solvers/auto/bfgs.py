"""BFGS on central differences, for an objective without noise.

The metric is the factor of the inverse Hessian, so the model in round coordinates is
always ½‖z‖², and the Newton step is minus the slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import dot, inner, ratio, safe_norm
from jzo._core.pytree import Node
from jzo._solvers.auto import tuning
from jzo._solvers.auto.metric import Metric
from jzo._solvers.search.sweep import Sweep


class Bfgs(Node):
    """The best point so far, and the step from it that is being tried.

    Attributes:
        base, value, slopes: that point, F there, and F's slopes along the basis.
        step: the step to the trial point, in round coordinates.
        trust: the longest step allowed, in widths.
        probe: the length of the probes, in round coordinates.
        failures: rises when a trial fails, and falls when one succeeds.
    """

    base: Array
    value: Array
    slopes: Array
    step: Array
    trust: Array
    probe: Array
    failures: Array

    @property
    def has_base(self) -> Array:
        return self.value < jnp.finfo(self.value.dtype).max

    @property
    def has_stalled(self) -> Array:
        return ~(self.failures < tuning.BFGS_PATIENCE) | ~(self.probe > 0)


def first_bfgs(centre: Array, value: Array) -> Bfgs:
    zeros, one = jnp.zeros_like(centre), jnp.ones((), centre.dtype)
    unknown = jnp.full_like(value, jnp.finfo(value.dtype).max)
    probe = tuning.BFGS_PROBE * one
    return Bfgs(centre, unknown, zeros, zeros, tuning.FIRST_TRUST * one, probe, 0 * one)


class Trial(NamedTuple):
    """A point, F there with the spacing of floats at F, and a sweep around it."""

    point: Array
    value: Array
    rounding: Array
    sweep: Sweep


def bfgs_step(
    old: Bfgs, metric: Metric, width: Array, tried: Trial
) -> tuple[Bfgs, Metric, Array]:
    """Takes in a trial, and gives the next point to try."""
    trial, value, rounding, sweep = tried
    slopes = sweep.odd / old.probe
    curvature = 2 * abs(sweep.even) / old.probe / old.probe
    is_sound = jnp.isfinite(slopes + curvature).all()
    is_better = is_sound & (value < old.value)

    factors = jnp.where(is_better, _rescaling(old, slopes, curvature), 1)
    s, before = old.step / factors, old.slopes * factors
    slopes = jnp.where(is_sound, slopes * factors, before)
    v = _secant_shear(s, slopes - before)
    metric = metric.stretched(factors).sheared(v, s)
    base, best, slopes = optax.tree.where(
        is_better, (trial, value, slopes), (old.base, old.value, before)
    )
    slopes += v * inner(s, slopes)

    length = safe_norm(trial / width - old.base / width)
    trust, failures = optax.tree.where(
        is_better,
        (
            jnp.maximum(old.trust, tuning.TRUST_GROWTH * length),
            jnp.maximum(old.failures - tuning.BFGS_FORGIVENESS, 0),
        ),
        (length / tuning.TRUST_SHRINKAGE, old.failures + 1),
    )
    move = dot(slopes, metric.basis)
    share = jnp.minimum(ratio(trust, safe_norm(move), 1), 1)
    step = -share * slopes
    # A failed trial may be far higher than the base, and so round more coarsely.
    rounding *= jnp.minimum(ratio(abs(best), abs(value), 1), 1).astype(rounding.dtype)
    probe = _probe(step, jnp.where(jnp.isfinite(rounding), rounding, 0))
    new = Bfgs(base, best, slopes, step, trust, probe, failures)
    return new, metric, base - share * move * width


def _rescaling(old: Bfgs, slopes: Array, curvature: Array) -> Array:
    """The second differences come free, and put the model's diagonal right (Powell)."""
    limit = tuning.BFGS_RESCALE**2
    first = jnp.maximum(curvature, abs(slopes))
    later = jnp.clip(curvature, 1 / limit, limit)
    return ratio(1, jnp.sqrt(jnp.where(old.has_base, later, first)), 1)


def _secant_shear(s: Array, y: Array) -> Array:
    """The v for which the basis (I + v sᵀ)·basis is the factor of BFGS's update."""
    sy, ss, limit = inner(s, y), inner(s, s), tuning.BFGS_CURVATURE
    v = ratio(s * jnp.sqrt(abs(ratio(sy, ss))) - y, sy)
    return jnp.where(
        jnp.isfinite(v).all() & (sy > ss / limit) & (sy < ss * limit), v, 0
    )


def _probe(step: Array, rounding: Array) -> Array:
    """Well above what rounding hides, or 0 if there is nowhere to go."""
    least = jnp.sqrt(rounding) / tuning.BFGS_PROBE
    probe = jnp.maximum(tuning.BFGS_PROBE * safe_norm(step), least)
    return jnp.where(step.any(), probe, 0)
