"""What is to be made of an evaluation: a value, residuals, and outputs with limits.

A row is [value, *residuals, *outputs]. With residuals the value is their squared norm,
but what is sought is the squared norm of their mean.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import map_rows, select, xp
from jzo._core.linalg import faded_rms, inner, norm, ratio
from jzo._core.pytree import Node
from jzo._sets.box import Box
from jzo._sets.limits import Limits
from jzo._sets.scaled_space import ScaledSpace

TOLERANCE = 1e-5  # of a limit, in its output's unit
PRICE = 100.0  # of a miss within that tolerance, in the value's unit
FADING = 0.03  # the least weight of an iteration in the outputs' running means
MULTIPLIER_RATE = 0.2


class Outputs(Node):
    """What a run has learnt of the value, and then of each output under limits.

    Attributes:
        unit: its change over one width, or 0 if none was seen.
        spread: its running deviation among the probes.
        multipliers: those of the augmented Lagrangian, for the outputs alone.
        mean, error: its mean at the candidate, and the standard error of that. The
            error is 0 where nothing is known.
    """

    unit: Array
    spread: Array
    multipliers: Array
    mean: Array
    error: Array


class Goal(NamedTuple):
    num_residuals: int
    limits: Limits | None

    @property
    def is_plain(self) -> bool:
        return self.limits is None and not self.num_residuals

    @property
    def columns(self) -> int:
        """Those of a row that matter."""
        return 1 + self.num_residuals + (0 if self.limits is None else self.limits.size)

    def residuals(self, rows: Array) -> Array:
        return rows[..., 1 : 1 + self.num_residuals]

    def outputs(self, rows: Array) -> Array:
        return rows[..., 1 + self.num_residuals :]

    def without_residuals(self, rows: Array) -> Array:
        return xp.concatenate([rows[..., :1], self.outputs(rows)], -1)

    def cleaned(self, rows: Array) -> Array:
        """With only what matters, and a failure as the row [∞, 0, …]."""
        rows = rows[..., : self.columns].astype(float)
        if self.limits is not None:
            is_free = xp.ones(1 + self.num_residuals, bool), self.limits.is_limited
            rows = xp.where(xp.concatenate(is_free), rows, 0)
        failure = xp.where(xp.arange(self.columns) == 0, np.inf, 0)
        return xp.where(xp.isfinite(rows).all(-1, keepdims=True), rows, failure)

    def first_outputs(self) -> Outputs | None:
        if self.limits is None:
            return None
        zeros = xp.zeros(1 + self.limits.size)
        return Outputs(zeros, zeros, zeros[1:], zeros, zeros)

    def gaps(self, outputs: Array, units: Array) -> Array:
        """How far each output is from the nearest allowed ones."""
        assert self.limits is not None
        project = self.limits.projection(units)
        is_box = isinstance(self.limits.region, Box)
        return outputs - (project(outputs) if is_box else map_rows(project, outputs))

    def rules(self, outputs: Array, is_usable: Array, is_noisy: Array) -> Array:
        """Which outputs are only yes or no, with no slope and no chance to be traded.

        Under noise the mean of such an output is a probability, unless its limit leaves
        no room for a single exception.
        """
        is_binary = ((outputs == 0) | (outputs == 1) | ~is_usable[:, None]).all(0)
        ones = xp.ones(len(is_binary))
        nearly = self.gaps(xp.stack([1e-4 * ones, (1 - 1e-4) * ones]), ones)
        return is_binary & (~is_noisy | (nearly != 0).all(0))

    def violation(self, rows: Array, known: Outputs) -> Array:
        units = xp.where(known.unit > 0, known.unit, 1)[1:]
        return norm(self.gaps(self.outputs(rows), units) / units)

    def best(self, rows: Array, known: Outputs | None) -> Array:
        """The first row with the least value, of those that come nearest the limits."""
        values = rows[:, 0]
        if known is None:
            return xp.argmin(values)
        violation = xp.where(xp.isfinite(values), self.violation(rows, known), np.inf)
        is_nearest = violation <= xp.maximum(violation.min(), TOLERANCE)
        # Or else the answer would use up the tolerance.
        priced = values + PRICE * known.unit[0] * xp.minimum(violation, TOLERANCE)
        return xp.argmin(xp.where(is_nearest, priced, np.inf))

    def merits(
        self, rows: Array, known: Outputs | None, is_noisy: Array
    ) -> tuple[Array, Outputs | None]:
        """One number for each row, for the methods that see only one.

        `rows` has the two sides of the check pair, and then of each pair of probes.
        Under noise the number is linear in the row, so that its mean has the slope of
        the goal at the mean row. A penalty on each sample would answer another
        question.
        """
        values = rows[..., 0]
        if self.is_plain:
            return values, known
        is_usable = xp.isfinite(values).all(0) & (xp.arange(rows.shape[1]) > 0)
        count = is_usable.sum()
        middles = xp.where(is_usable[:, None], rows.mean(0), 0)
        if self.num_residuals:
            # Compositional gradients (Wang, Fang and Liu, 2017). The mean leaves out a
            # pair's own sample. The last term, alike on both sides, is the curvature.
            others = ratio(middles.sum(0) - middles, count - is_usable[:, None])
            halves = self.residuals(rows[0] - rows[1]) / 2
            halves = xp.where(is_usable[:, None], halves, 0)
            linear = 2 * inner(self.residuals(others), self.residuals(rows))
            linear = xp.where(
                xp.isfinite(values), linear + inner(halves, halves), np.inf
            )
            values = select(is_noisy, linear, values)
        if known is None:
            return values, None
        table = xp.concatenate([values[..., None], self.outputs(rows)], -1)
        return self._lagrangian(table, is_usable, known, is_noisy)

    def _lagrangian(
        self, table: Array, is_usable: Array, known: Outputs, is_noisy: Array
    ) -> tuple[Array, Outputs]:
        """The augmented Lagrangian of Hestenes and Powell, and its next multipliers.

        Its penalties weigh each output's spread among the probes like the value's, much
        as in Atamna, Auger and Hansen (2016).
        """
        count = 2 * is_usable.sum()
        probes = xp.where(is_usable[None, :, None], table, 0)
        mean = ratio(probes.sum((0, 1)), count)
        offsets = xp.where(is_usable[None, :, None], table - mean, 0)
        seen = xp.sqrt(ratio((offsets**2).sum((0, 1)), count))
        spread = faded_rms(known.spread, seen, xp.where(known.spread > 0, 0.3, 1))
        scale = xp.where(spread > 0, spread, xp.where(known.unit > 0, known.unit, 1))
        units, y = scale[1:], known.multipliers
        penalty = scale[0] / units / units

        def excess(outputs: Array) -> Array:
            shifted = outputs + y / penalty
            return outputs - (shifted - self.gaps(shifted, units))

        each = excess(table[..., 1:])
        exact = inner(each, y + penalty * each / 2)
        pull = penalty * xp.clip(excess(mean[1:]), -3 * units, 3 * units)
        linear = inner(table[..., 1:] - mean[1:], y + pull)
        y = y + xp.where(count > 0, MULTIPLIER_RATE * pull, 0)
        known = known.replace(spread=spread, multipliers=y)
        known = _with_running_mean(known, mean, ratio(spread, xp.sqrt(count / 2)))
        known = known.replace(error=xp.where(is_noisy, known.error, 0))
        return table[..., 0] + select(is_noisy, linear, exact), known


def _with_running_mean(known: Outputs, mean: Array, error: Array) -> Outputs:
    """A Kalman filter whose gain has a floor, as the centre moves."""
    gain = xp.maximum(ratio(known.error, xp.hypot(known.error, error)) ** 2, FADING)
    gain = xp.where(error > 0, xp.where(known.error > 0, gain, 1), 0)
    return known.replace(
        mean=known.mean + gain * (mean - known.mean),
        error=xp.hypot((1 - gain) * known.error, gain * error),
    )


def goal_of(space: ScaledSpace) -> Goal:
    return Goal(space.num_residuals, space.limits)
