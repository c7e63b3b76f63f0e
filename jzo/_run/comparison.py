"""The answer against the start: whether it is clearly worse, and whether F is flat."""

import jax
import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import ratio, safe_norm
from jzo._run.history import History
from jzo._run.moments import Moments
from jzo._run.records import Run, RunConfig

_MIN_TIES = 5  # fewer samples of a discrete noise often agree by chance
_BLOW_UP = 1e4  # a rise of this many times F's size at the start needs no statistics
_STEEPEST = 4  # how much steeper F may be towards the answer than on average
_EARLY_ITERS = 32  # those that the history holds one by one
_FAINTEST_SLOPE = 1e-3  # rounding is to blame for flatness if it could hide this


class Comparison:
    """Built from the paired differences F(x, ξ) − F(start, ξ) of the assessment.

    If the budget had no room for the start, the first iteration's value stands in.
    """

    def __init__(self, config: RunConfig, run: Run, past: History, fun: Array) -> None:
        self.config, self.run, self.fun = config, run, fun
        self.final = final = run.assessment
        self.past = past = past.replace(reals=past.reals.astype(fun.dtype))
        row = xp.argmax(~xp.isnan(past.value))
        self.first = first = jax.tree.map(lambda table: table[row], past)
        self.first_error = xp.nan_to_num(run.stopping.first_error, posinf=0).astype(
            fun.dtype
        )
        self.is_paired = final.rise.count > 0
        self.initial = xp.where(self.is_paired, final.at_start.mean, first.value)
        self.rounding = np.finfo(fun.dtype).eps.item() * abs(self.initial)
        self.rise = xp.where(self.is_paired, final.rise.mean, fun - first.value)
        self.noise = xp.where(
            self.is_paired, final.at_start.deviation, final.at_answer.deviation
        )
        shares_sample = run.state.sampler.share_sample
        batch = xp.maximum(1 if shares_sample else first.batch_size, 1)
        self.count = xp.where(self.is_paired, final.rise.count, final.at_answer.count)
        self.samples = xp.maximum(self.count, 1).astype(fun.dtype)
        # The standard error of the first iteration's value less a fresh mean.
        self.gap_error = self.noise * xp.sqrt(
            1 / batch.astype(fun.dtype) + 1 / self.samples
        )
        self.shows_noise = (
            (final.at_answer.squares > 0)
            | (final.at_start.squares > 0)
            | config.solver.has_seen_noise(run.state)
        )

    def stderr(self, values: Moments, is_steady: Array | bool = False) -> Array:
        """Samples that tie give no error of 0, unless nothing suggests noise.

        `is_steady` says that the run has found noise, but all of it elsewhere.
        """
        if self.config.final is None:
            is_exact = values.count > 0
        else:
            # A fit may have only one sample, but its solver has tested for noise.
            is_tested = self.config.is_fit and self.config.solver._asks_and_tells
            is_exact = (values.count > (0 if is_tested else 1)) & ~self.shows_noise
            is_exact &= not self.config.final.is_seeded
        tied = xp.where(is_exact | (is_steady & (values.count > 1)), 0, xp.inf)
        return xp.where(values.squares > 0, values.stderr, tied)

    def is_higher(self) -> Array:
        """Whether the pairs put F higher at the answer, by however little."""
        return self.is_paired & self._is_clear(self.rise - 4 * self.rounding)

    def is_worse(self, x: Array, start: Array, last_value: Array) -> Array:
        """Whether F is higher at x than at the start, by more than can be excused."""
        config, first = self.config, self.first
        space = config.solver.geometry(config.space, self.run.state)
        distance = safe_norm(space.between(start, x)).astype(self.fun.dtype)
        # Smoothing moves a minimum by about the length of a probe.
        has_left = distance > 2 * first.smoothing
        gap = abs(first.value - self.initial)
        slope = xp.maximum(first.residual, self.first_error)
        size = abs(self.initial) + gap + self.noise + first.smoothing * slope
        has_blown_up = has_left & (ratio(self.rise, size) > _BLOW_UP)
        excess = self.rise - 100 * self.rounding
        if config.solver.keeps_start:
            is_clear = has_left & self._is_clear(excess)
            return has_blown_up | is_clear | self.is_higher()
        excess = excess - self._jitter(x, start, distance)
        # Where samples are few, the first and last iterations serve as witnesses.
        is_witnessed = self.is_paired & (self.count < _MIN_TIES) & (excess > 300 * gap)
        is_witnessed &= last_value - first.value > 100 * gap
        return has_blown_up | (has_left & (self._is_clear(excess) | is_witnessed))

    def _is_clear(self, excess: Array) -> Array:
        """Whether the samples put `excess` above 0 beyond doubt."""
        final, count = self.config.final, self.count
        if final is None:
            return excess > 0
        error = xp.where(self.is_paired, self.final.rise.stderr, self.gap_error)
        # Above Student's quantile at 0.5%.
        quantile = 4 + 100 / xp.maximum(self.samples - 1, 1) ** 2
        # A few samples may all miss the rare ones on which the answer wins by much.
        unseen = 3 * self.noise * 0.8**self.samples
        has_spread = (error > 0) | (self.noise > 0) | ~self.is_paired
        is_enough = (count >= _MIN_TIES) | ((count > 1) & has_spread)
        if (
            self.config.solver.keeps_start
        ):  # a mistake fails no run, so ties are believed
            needed = 2 if final.is_seeded else 1
            is_enough |= self.is_paired & (count >= needed) & ~self.shows_noise
        return is_enough & (excess > quantile * error + unseen)

    def _jitter(self, x: Array, start: Array, distance: Array) -> Array:
        """The rise that a constant step can cost a run that began at a minimum.

        Three things keep such a run moving: noise, a kink and a bound. Each is
        measured at the start where it can be, as a run that diverges inflates them.
        """
        first, past, space = self.first, self.past, self.config.space

        # Noise that cancels in a pair moves nothing, but it hides a kink at the start.
        paired_noise = xp.where(self.is_paired, self.final.rise.deviation, self.noise)
        began_still = first.residual < 1e-3 * past.residual.max()
        felt = xp.where(began_still, self.noise, xp.minimum(self.noise, paired_noise))
        from_noise = 2 * felt + paired_noise / 4

        # At a kink the probes are higher than the start, and F goes on as a cone.
        bend = xp.maximum(first.value - self.initial - 3 * self.gap_error, 0)
        from_kink = _STEEPEST * ratio(bend, first.smoothing) * distance
        from_kink = xp.where(began_still & ~self.is_paired, xp.inf, from_kink)
        if space.region is None:
            return from_noise + from_kink

        # On a bound, the error g of an estimate costs about γ‖g‖².
        behind = start - (x - start) / 100
        pushed_back = safe_norm(space.project(behind) - behind)
        is_on_bound = pushed_back > 1e-4 * safe_norm(x - start)
        error = self.first_error
        square = xp.maximum(error**2, xp.mean(past.residual[:_EARLY_ITERS] ** 2))
        is_held = is_on_bound & (first.residual <= 2 * error)
        from_bound = xp.where(is_held, 4 * first.learning_rate * square, 0)
        return from_noise + from_kink + from_bound

    def is_flat(self) -> Array:
        """Whether no probe of the run, nor the start, told one point from another."""
        # Probes that agree in pairs may still lie above the minimum between them.
        eps = np.finfo(self.run.history.reals.dtype).eps.item()
        doubt = 8 * eps * abs(self.fun) + 3 * self.gap_error
        is_level = abs(self.first.value - self.fun) <= doubt
        rise = self.final.rise
        is_tied = (rise.mean == 0) & (rise.squares == 0)
        return ~self.run.stopping.has_varied & is_level & is_tied

    def is_coarse(self) -> Array:
        """Whether F is so large that rounding could hide a slope across a probe."""
        # A black box may have computed in float32, and its value then fits in one.
        is_narrow = self.fun.astype(np.float32).astype(self.fun.dtype) == self.fun
        narrow, own = (np.finfo(one).eps.item() for one in (np.float32, self.fun.dtype))
        spacing = xp.where(is_narrow, narrow, own) * abs(self.fun)
        return spacing > _FAINTEST_SLOPE * xp.minimum(self.past.smoothing.max(), 1)
