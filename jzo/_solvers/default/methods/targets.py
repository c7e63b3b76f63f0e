"""Makes the rows of a window fit for a Gaussian process, and reads its means back."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import inner, norm, ratio, safe_norm
from jzo._solvers.default.methods.gaussian_process import Data

KNEE = 3.0  # in median gaps above the least value. Beyond it, values are compressed
SCATTER = 10.0  # noise of up to this many deviations is not bent, or means would shift
WILD = 1e8  # a gap this many times the usual one counts as a failure,
PENALTY = 100.0  # and so does one of this many that several trials share
LARGEST_LOG = 3.0  # under noise, of a logarithm and of its correction
OUTLIER = 10.0  # in median distances, beyond which a row of outputs is distrusted


def quantile(values: Array, is_known: Array, share: float) -> Array:
    """Of the known values, and 0 if there are none."""
    rank = (share * is_known.sum()).astype(int)
    found = xp.sort(xp.where(is_known, values, np.inf))[rank]
    return xp.where(xp.isfinite(found), found, 0)


def is_penalty(values: Array, is_filled: Array) -> Array:
    """Whether a value is so large that it must stand for a failure."""
    is_finite = is_filled & xp.isfinite(values)
    gaps = xp.where(is_finite, values - xp.where(is_finite, values, np.inf).min(), 0)
    is_top = gaps == gaps.max()
    usual = quantile(gaps, ~is_top & (gaps > 0), 0.5)
    is_constant = is_top & (is_top.sum() > 1) & (usual > 0) & (gaps > PENALTY * usual)
    return is_constant | (gaps > WILD * quantile(gaps, gaps > 0, 0.2))


class Warp(NamedTuple):
    """For values: y ↦ log(1 + (y − least)/knee), standardised."""

    least: Array
    knee: Array
    mean: Array
    unit: Array

    def value(self, means: Array, shift: Array) -> Array:
        """The objective, if the process is off by `shift`."""
        logs = self.mean + self.unit * (means[..., 0] + shift)
        return self.least + self.knee * xp.expm1(logs)

    def derivative(self, means: Array) -> Array:
        """That of `value`."""
        return self.knee * self.unit * xp.exp(self.mean + self.unit * means)

    def unbiased(self, targets: Array, fitted: Array) -> Array:
        """The targets under the warp's tangent at the fit, as in a quasi-likelihood.

        A fit to logarithms would find a geometric mean. A fit to these finds the mean.
        """
        linear = xp.minimum(xp.expm1(self.unit * (targets - fitted)), LARGEST_LOG)
        return fitted + ratio(linear, self.unit)


def warped(values: Array, data: Data, knee: float) -> tuple[Warp, Array]:
    is_usable, is_noisy = data.is_usable, data.is_noisy
    least = xp.where(is_usable, values, np.inf).min()
    gaps = xp.where(is_usable, values - least, 0)
    # Near the centre, the spread of whole samples must stay in the linear part. Each
    # counts by its lowest trial, so that a cliff does not.
    levels = xp.where(data.shares & is_usable, gaps, np.inf).min(1)
    distances = norm(data.z)
    is_near = is_usable & (distances <= quantile(distances, is_usable, 0.5))
    levels = xp.where(
        is_near & xp.isfinite(levels) & (data.shares.sum(1) > 1), levels, 0
    )
    scatter = ratio(safe_norm(levels), xp.sqrt(is_near.sum()))
    bend = xp.maximum(knee * quantile(gaps, gaps > 0, 0.5), SCATTER * scatter)
    logs = xp.log1p(ratio(gaps, bend))
    # Under noise a cliff would otherwise take up all the variance.
    logs = xp.where(is_noisy, xp.minimum(logs, LARGEST_LOG), logs)
    mean = ratio(logs.sum(), is_usable.sum())
    logs = xp.where(is_usable, logs - mean, 0)
    deviation = xp.sqrt(ratio(inner(logs, logs), is_usable.sum()))
    return Warp(least, bend, mean, deviation), ratio(logs, deviation)[:, None]


class Scaling(NamedTuple):
    """For vectors: y ↦ (y − level)/unit. As an objective, they are residuals."""

    level: Array
    unit: Array

    def restored(self, means: Array) -> Array:
        return self.level + self.unit * means

    def value(self, means: Array, shift: Array) -> Array:
        return xp.maximum(norm(self.restored(means)) + self.unit * shift, 0) ** 2

    def derivative(self, means: Array) -> Array:
        """That of `value`."""
        return 2 * self.unit * self.restored(means)


def scaled(
    rows: Array, is_usable: Array, nearest: Array, has_one_unit: bool
) -> tuple[Scaling, Array, Array]:
    """The scaling, the targets and their distrust. Row `nearest` is near the centre."""
    count, origin = is_usable.sum(), rows[nearest]
    offsets = xp.where(is_usable[:, None], rows - origin, 0)
    units = xp.ones(())
    if not has_one_unit:  # a few large offsets must not hide the rest
        units = ratio(xp.sqrt(abs(offsets)).sum(0), (offsets != 0).sum(0)) ** 2
    offsets = ratio(offsets, units)
    largest = abs(offsets).max(1)
    sizes = largest * norm(ratio(offsets, largest[:, None]))
    limit = OUTLIER * quantile(sizes, sizes > 0, 0.5)
    kept = xp.minimum(ratio(limit, sizes, 1), 1)
    offsets = ratio(offsets * kept[:, None], limit)
    mean = ratio(offsets.sum(0), count)
    offsets = xp.where(is_usable[:, None], offsets - mean, 0)
    deviation = xp.sqrt(ratio(xp.vdot(offsets, offsets), count))
    scaling = Scaling(origin + units * limit * mean, units * limit * deviation)
    return scaling, ratio(offsets, deviation), ratio(1 - kept, deviation) ** 2
