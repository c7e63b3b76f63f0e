"""Standard errors of a fit, from differences of the residuals at its answer.

With a row of D for each displacement, and one of Δ for the change that it makes in the
residuals, the covariance of x is s²·Dᵀ(ΔΔᵀ)⁺D. For steps along the axes that is
s²(JᵀJ)⁻¹, and it stays right where the set has bent or shortened a step.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import map_rows, select, xp
from jzo._core.linalg import norm, ratio, safe_norm
from jzo._core.pytree import AnyArray
from jzo._run.moments import Moments, no_moments
from jzo._run.records import Assessment, Run, RunConfig

# Few simulators are as exact as their float64 suggests: many print seven digits.
_LEAST_FORWARD_STEP, _LEAST_CENTRAL_STEP = 1e-4, 5e-4  # in widths
_WIDEST_STEP = 0.5
_FAR = 5.0  # standard errors for each variable, beyond which x is not yet the fit
_CLEAR = 2.0  # times the error of the differences, below which a singular value is 0


class Stencil(NamedTuple):
    """The evaluations around `x`.

    Attributes:
        points: a step forward in each variable, and then each one's opposite or x.
        size: how many of those are evaluated, under each of `replicas` samples.
        steps: for each variable, before the set has had its say.
        at_x: the moments of the residuals at x.
        is_shared: a sample brings noise of its own, so only its points are compared.
        precision: the relative rounding error of the residuals.
        share: the steps that this precision alone calls for, in widths.
        is_free: no set, limit or lattice holds x where it is.
    """

    x: Array
    points: Array
    size: Array
    replicas: Array
    steps: Array
    at_x: Moments
    is_noisy: Array
    is_shared: Array
    precision: Array
    share: Array
    is_free: Array

    def no_changes(self) -> Moments:
        n, mean = len(self.x), self.at_x.mean
        return no_moments(mean.dtype, (n, n + len(mean)))

    def changes(self, residuals: AnyArray) -> Array:
        """[D/steps, Δ] under one sample. `residuals` is NaN past `size`."""
        n, mean = len(self.x), self.at_x.mean
        behind = xp.where(self.size == 2 * n, residuals[n:], residuals[n])
        moves = ((self.points - self.x) / self.steps).astype(mean.dtype)
        table = xp.concatenate([moves, xp.concatenate([residuals[:n], behind])], 1)
        # x stands in for a side that has failed, or was never evaluated.
        is_finite = xp.isfinite(table).all(1, keepdims=True)
        centre = xp.concatenate([xp.zeros(n, mean.dtype), mean])
        table = xp.where(is_finite, table, centre)
        ahead, back = is_finite[:n], is_finite[n:]
        is_usable = xp.where(self.is_shared, ahead & back, ahead | back)
        return xp.where(is_usable, table[:n] - table[n:], np.nan)[None]

    def _errors(self, changes: Moments) -> Array:
        """For each row of Δ, the length of its error."""
        n, at_x = len(self.x), self.at_x
        lengths, size = map_rows(safe_norm, changes.mean[:, n:]), safe_norm(at_x.mean)
        moves = (self.points - self.x) / self.steps
        # The terms that cancel in a residual are about as large as J·x.
        terms = size + (lengths * abs(self.x) / self.steps).sum()
        lopsided = ratio(norm(moves[:n] + moves[n:]), norm(moves[:n] - moves[n:]))
        bent = lengths * self.share * (self.share + lopsided)
        unshared = xp.where(at_x.count[0] > 1, safe_norm(at_x.deviation), size)
        sampling = xp.where(
            changes.count[:, 0] > 1, norm(changes.stderr[:, n:]), 2**0.5 * unshared
        )
        return self.precision * terms + bent + xp.where(self.is_noisy, sampling, 0)

    def unit_errors(self, changes: Moments) -> Array:
        """√diag((JᵀJ)⁻¹). It is NaN throughout if some variable has no difference."""
        n, errors = len(self.x), self._errors(changes)
        errors = xp.where(errors > 0, errors, 1)[:, None]
        whitened = xp.nan_to_num(changes.mean[:, n:] / errors)
        _, singular, directions = xp.linalg.svd(xp.linalg.qr(whitened.T, mode="r"))
        unit = errors.min()
        along = directions @ (changes.mean[:, :n] * (unit / errors))
        is_seen = (singular > _CLEAR)[:, None]
        seen = norm(xp.where(is_seen, ratio(along, singular[:, None]), 0).T)
        # The errors tilt an unseen direction, by less than this, towards any variable.
        is_free = norm(xp.where(is_seen, 0, along).T) > seen
        found = xp.where(is_free, np.inf, seen * self.steps / unit)
        return xp.where((changes.count[:, 0] > 0).all(), found, np.nan)

    def _is_unfinished(self, changes: Moments, first: Array) -> Array:
        """Whether a Gauss–Newton step would go far. `first` is the start's misfit."""
        n, residuals = len(self.x), self.at_x.mean
        slopes = xp.nan_to_num(changes.mean[:, n:] / self._errors(changes)[:, None])
        basis, singular, _ = xp.linalg.svd(slopes.T, full_matrices=False)
        fall = (xp.where(singular > _CLEAR, residuals @ basis, 0) ** 2).sum()
        variance = ((residuals**2).sum() - fall) / max(len(residuals) - n, 1)
        # An exact fit has no variance, so the fall must matter beside the start too.
        is_far = (fall > _FAR**2 * n * variance) & (fall > 1e-4 * first)
        return is_far & self.is_free & ~self.is_noisy

    def added_to(self, final: Assessment, changes: Moments) -> Assessment:
        is_unfinished = self._is_unfinished(changes, final.at_start.mean)
        errors = xp.where(is_unfinished, np.nan, self.unit_errors(changes))
        return final.replace(
            num_evals=(final.num_evals + self.size * self.replicas).astype(np.int32),
            unit_errors=errors.astype(self.at_x.mean.dtype),
        )


def _precision(run: Run, residuals: Array) -> Array:
    """That of the narrowest variable, or float32's if the residuals fit in one."""
    types = [
        np.promote_types(one.dtype, np.float32) for one in run.state.layout.variables
    ]
    own = max(float(np.finfo(one).eps) for one in (*types, residuals.dtype))
    is_narrow = (residuals.astype(np.float32) == residuals).all() & residuals.any()
    return xp.where(is_narrow, float(np.finfo(np.float32).eps), own)


def stencil_at(config: RunConfig, run: Run, x: Array) -> Stencil:
    """For a run that has its final values, and returns `x`."""
    state, final, plan, n = run.state, run.assessment, config.differences, len(x)
    assert plan is not None
    at_x = final.residuals_at(x, config.space.num_residuals)
    is_seeded = config.final is not None and config.final.is_seeded
    may_be_noisy = config.solver.has_seen_noise(state) | xp.asarray(is_seeded)
    is_noisy = (at_x.squares > 0).any() | (may_be_noisy & (at_x.count[0] < 2))
    is_shared = is_noisy & is_seeded

    count = xp.where(plan.is_central, 2 * n, n + is_shared).astype(np.int32)
    room = xp.minimum(plan.evals, config.max_evals - state.num_evals - final.num_evals)
    replicas = xp.clip(room // count, 0, xp.where(is_noisy, plan.evals, 1))
    replicas = xp.where(at_x.count[0] > 0, replicas, 0).astype(np.int32)

    size = xp.maximum(abs(x), abs(final.start))
    width = config.solver.geometry(config.space, state).scale
    width = size if width is None else width + 0 * x
    width = xp.where(width > 0, width, 1)
    width = xp.maximum(width, xp.finfo(x.dtype).eps * size).astype(x.dtype)
    precision, power = _precision(run, at_x.mean), xp.where(plan.is_central, 1 / 3, 0.5)
    least = xp.where(plan.is_central, _LEAST_CENTRAL_STEP, _LEAST_FORWARD_STEP)
    usual = xp.maximum(precision**power, least)
    noise = ratio(safe_norm(at_x.deviation), safe_norm(at_x.mean), 1)
    noise = xp.where(is_noisy, xp.where(at_x.count[0] > 1, noise, 1), 0)
    share = xp.maximum(usual, (precision * abs(x) / width) ** power)
    steps = width * xp.maximum(share, xp.minimum(noise**power, _WIDEST_STEP))
    if config.space.is_whole is not None:
        steps = xp.where(config.space.is_whole, 1, steps)
    steps = steps.astype(x.dtype)

    space = config.space.replace(scale=steps)

    def allowed(point: Array) -> Array:
        point = space.allowed(point).astype(x.dtype)
        return select(space.holds_rounded(point), point, x)

    ahead, back = map_rows(allowed, x + xp.stack([xp.diag(steps), -xp.diag(steps)]))
    is_free = (norm((ahead - back) / steps) > 1.9).all()
    is_free = is_free & (config.space.limits is None and config.space.is_whole is None)
    is_blocked = (norm((ahead - x) / steps) < 0.9 * norm((back - x) / steps))[:, None]
    ahead, back = xp.where(is_blocked, back, ahead), xp.where(is_blocked, ahead, back)
    points = xp.concatenate([ahead, xp.where(plan.is_central, back, x)])
    sampling = at_x, is_noisy, is_shared
    return Stencil(
        x, points, count, replicas, steps, *sampling, precision, usual, is_free
    )
