"""Judges the answer against the limits of `subject_to`."""

import functools

import jax
import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.layout import Layout
from jzo._core.linalg import ratio
from jzo._core.pytree import Node
from jzo._run.records import Run, RunConfig

_CLEAR = 3  # standard errors of the fresh samples, beyond which a limit is broken
_CLEAR_IN_RUN = 3.5  # and of those pooled with the run's own, less certain estimate
_NEAR = 2  # within this many, a limit is not known to be met
_ROUNDING = 10  # times the rule's tolerance
_MOST_NAMES = 4


class Breaches(Node):
    """For each output.

    Attributes:
        gap: its mean less the nearest that the limits allow.
        is_near: whether sampling error leaves it open which side of them it is on.
    """

    gap: Array
    mean: Array
    error: Array
    is_clear: Array
    is_near: Array

    def described(self, outputs: Layout, at: tuple[int, ...]) -> str:
        """For the run at this index of a batch. It is empty if all is clearly well."""
        run = jax.tree.map(lambda column: np.asarray(column)[at], self)
        is_listed = run.is_clear if run.is_clear.any() else run.is_near
        names, listed = _entry_names(outputs), np.flatnonzero(is_listed)
        sentences = [f"The mean of {names[i]} is {run._words(i)}." for i in listed]
        more = [f"The same goes for {len(listed) - _MOST_NAMES} more outputs."]
        return " ".join(sentences[:_MOST_NAMES] + more * (len(listed) > _MOST_NAMES))

    def _words(self, index: int) -> str:
        gap, error = self.gap[index], self.error[index]
        if np.isnan(gap):
            return "not finite"
        mean = f"{self.mean[index]:.6g}" + f" ± {error:.2g}" * bool(error)
        if self.is_clear[index]:
            return f"{mean}, which is {abs(gap):.3g} too {'high' if gap > 0 else 'low'}"
        return f"{mean}, which is at its limit within sampling error"


def _entry_names(outputs: Layout) -> list[str]:
    return [
        f"`{name or 'outputs'}{list(index) or ''}`"
        for name, leaf in zip(outputs.names, outputs.variables, strict=True)
        for index in np.ndindex(leaf.shape)
    ]


def breaches(config: RunConfig, run: Run) -> Breaches | None:
    """By the fresh samples. The run's own are more, and may also show a limit broken.

    Those cannot show it met, as the answer was chosen to suit them.
    """
    solver, limits, fresh = config.solver, config.space.limits, run.assessment
    own = solver._outputs(run.state)
    if limits is None or own is None or fresh.outputs_at_answer is None:
        return None
    first = config.space.num_residuals
    seen = jax.tree.map(lambda column: column[first:], fresh.outputs_at_answer)
    is_limited = limits.is_limited
    eps = float(xp.finfo(run.state.point.dtype).eps)

    def judged(mean: Array, error: Array, quantile: Array | float) -> Breaches:
        mean = xp.where(is_limited, mean, 0)
        tolerance = _ROUNDING * own.tolerance + 16 * eps * abs(mean)
        allowed = quantile * error + tolerance
        gap = limits.gaps(mean, allowed)
        gap = xp.where(is_limited & (abs(gap) > tolerance), gap, 0)
        sides = (limits.gaps(mean + z * error, allowed) for z in (-_NEAR, _NEAR))
        is_near = (error > 0) & (sum(map(abs, sides)) + abs(gap) > 0)
        return Breaches(gap, mean, error, abs(gap) > allowed, is_near)

    count = seen.count.astype(seen.mean.dtype)
    error = ratio(seen.deviation, xp.sqrt(count))
    # A few samples may tie by chance, so the run's own error counts too. But not if
    # nothing has shown noise, nor by more than a bool that always ties can be off.
    is_tied = (seen.squares == 0) & (count > 0)
    is_bool = is_tied & ((seen.mean == 0) | (seen.mean == 1))
    doubt = xp.where(is_bool, xp.minimum(own.error, ratio(1, count)), own.error)
    is_exact = is_tied & ~xp.asarray(solver.has_seen_noise(run.state))
    error = xp.where(is_limited & ~is_exact, xp.maximum(error, doubt), 0)
    found = judged(seen.mean, error, _CLEAR + ratio(3, count))
    is_missing = is_limited & (count == 0) & (fresh.at_answer.count > 0)
    found = Breaches(
        xp.where(is_missing, xp.nan, xp.where(count > 0, found.gap, 0)),
        found.mean,
        found.error,
        is_missing | (found.is_clear & (count > 0)),
        found.is_near,
    )
    weight = xp.where(own.error > 0, ratio(error, xp.hypot(error, own.error)) ** 2, 0)
    pooled = found.mean + weight * (own.mean - found.mean)
    both = judged(pooled, error * xp.sqrt(1 - weight), _CLEAR_IN_RUN)
    # The fresh samples must not speak against it.
    agrees = abs(own.mean - found.mean) <= _CLEAR * xp.hypot(error, own.error)
    is_shown = both.is_clear & agrees & ~found.is_clear & (weight > 0)
    return jax.tree.map(functools.partial(xp.where, is_shown), both, found)
