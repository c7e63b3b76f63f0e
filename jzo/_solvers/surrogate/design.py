"""The first points of a search: its centre, and a pair along each variable."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jzo._core.pytree import Node
from jzo._solvers.search.calibration import Calibration, odd_and_even
from jzo._solvers.search.sweep import Sweep
from jzo._solvers.surrogate import tuning


class Design(Node):
    """Rounds of calibration, all under one ξ.

    Attributes:
        values: F at both sides of each slot. Slot 0 has the centre and a twin of it,
            which shows the noise that ξ does not fix. Slot i is along variable i − 1.
        cursor: the next slot.
    """

    calibration: Calibration
    width: Array
    values: Array
    cursor: Array
    is_done: Array

    def _slots(self, batch: int) -> Array:
        return self.cursor + jnp.arange(batch, dtype=np.int32)

    def pairs(self, centre: Array, draws: Array) -> Array:
        """Pairs past the last slot go along their row of `draws`, at random."""
        slots, n = self._slots(len(draws))[:, None], len(centre)
        axes = (slots == 1 + jnp.arange(n, dtype=np.int32)[None]).astype(centre.dtype)
        offsets = jnp.where(slots > n, draws / n**0.5, axes) * self.width[None]
        spacing = jnp.finfo(centre.dtype).eps * (abs(centre) + self.width)
        minus = jnp.where(slots == 0, tuning.ROUNDING * spacing[None], -offsets)
        return centre[None, None] + jnp.stack([offsets, minus])

    def including(self, values: Array) -> "Design":
        """Ends once a round hardly changes the widths, or at once if none is wanted."""
        batch, n = values.shape[1], len(self.width)
        table = self.values.at[:, self._slots(batch)].set(values, mode="drop")
        new = self.replace(values=table, cursor=self.cursor + batch)
        new = new.replace(is_done=self.calibration.is_done)
        return optax.tree.where((new.cursor > n) & ~new.is_done, new._corrected(), new)

    def _corrected(self) -> "Design":
        (middle, twin), old, dtype = (
            self.values[:, 0],
            self.calibration,
            self.width.dtype,
        )
        base = jnp.where(jnp.isfinite(middle), middle, self.values.min())
        rises = jnp.where(jnp.isfinite(self.values), self.values - base, jnp.inf)
        plus, minus = rises[:, 1:].astype(dtype)
        gap = jnp.where(jnp.isfinite(twin - middle), abs(twin - middle), 0)
        rounding = jnp.nan_to_num(np.finfo(np.float32).eps.item() * abs(base), posinf=0)
        doubt, is_noisy = (
            (gap + rounding).astype(dtype),
            gap > tuning.CLEAR_NOISE * rounding,
        )
        sweep = Sweep(*odd_and_even(plus, minus, doubt), self.cursor)
        calibration, width = old.corrected(self.width, sweep, doubt, is_noisy)
        last = old.replace(round=old.groups.rounds - 1)
        final = last.corrected(self.width, sweep, doubt, is_noisy)[1]
        is_settled = (
            abs(jnp.log(width / self.width)).max() < np.log(tuning.SETTLED).item()
        )
        is_done = calibration.is_done | is_settled
        width = jnp.where(is_done, final, width)
        return Design(calibration, width, self.values, jnp.int32(1), is_done)


def first_design(calibration: Calibration) -> Design:
    values = jnp.full((2, len(calibration.guess) + 1), jnp.inf, float)
    return Design(
        calibration, calibration.guess, values, jnp.int32(0), jnp.array(False)
    )
