"""The points of one iteration, and what their values say.

A table has two sides, plus and minus. On each, the first row belongs to the check pair
and the others to the probes, centre ± offset.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.pytree import Node
from jzo._estimator.oracle import Oracle
from jzo._sampling.low_rank import Factors
from jzo._solvers.auto import tuning
from jzo._solvers.auto.frame import Frame
from jzo._solvers.auto.state import AutoState
from jzo._solvers.search.coordinates import Coordinates
from jzo._solvers.search.ranking import median


class Probes(Node):
    """What one iteration asks.

    The check pair is one of three:

        twins    a twin of the centre   the centre      measures unshared noise
        duel     the mean of centres    the incumbent   decides the answer under noise
        neither  the centre             the incumbent   decides it without noise

    Attributes:
        radius: the length of the offsets in round coordinates.
        is_finite: false for a point that overflowed, and that the incumbent stands for.
        is_inside: whether each is in the set.
        excess: the squared distance by which each would have left the set, in units of
            the probes' spread.
        check: the check pair, in the user's units.
        extent: each variable's largest offset, in the search's coordinates.
    """

    frame: Frame
    radius: Array
    is_finite: Array
    is_inside: Array
    excess: Array | None
    is_twins: Array
    is_duel: Array
    check: Array
    extent: Array

    def evaluated(self, oracle: Oracle, size: int, is_wanted: Array | None) -> Array:
        """The table of F, with a sample for each `size` pairs."""
        raise NotImplementedError

    def point(self, side: Array, row: Array) -> Array:
        raise NotImplementedError


class TabledProbes(Probes):
    points: Array

    def evaluated(self, oracle: Oracle, size: int, is_wanted: Array | None) -> Array:
        plus, minus = self.points
        return jnp.stack(oracle.pairs(plus, minus, size, is_wanted))

    def point(self, side: Array, row: Array) -> Array:
        return self.points[side, row]


class FactoredProbes(Probes):
    """Offsets of low rank, whose points are never formed."""

    centre: Array
    offsets: Factors

    def evaluated(self, oracle: Oracle, size: int, is_wanted: Array | None) -> Array:
        check = oracle.pairs(self.check[:1], self.check[1:], size)
        probes = oracle.mirrored(self.centre, self.offsets)
        return jnp.concatenate([jnp.stack(check), jnp.stack(probes)], 1)

    def point(self, side: Array, row: Array) -> Array:
        offset = self.offsets.rows(jnp.maximum(row - 1, 0)[None]).vectors()[0]
        probe = self.centre + jnp.where(side == 0, offset, -offset)
        return jnp.where(row == 0, self.check[side], probe)


class Reading(Node):
    """The values at the probes.

    Attributes:
        values: the table, with ∞ for a value that is not finite.
        rises: the values less the least, in the type of x.
        spread, highest: the median and the largest finite rise of the probes.
    """

    values: Array
    rises: Array
    spread: Array
    highest: Array

    @property
    def lowest(self) -> Array:
        return self.values.min()

    @property
    def rounding(self) -> Array:
        """The spacing of floats here. Values computed in float32 still fit in one."""
        values, own = self.values, self.values.dtype
        is_narrow = (values.astype(np.float32).astype(own) == values).all()
        narrow, wide = float(np.finfo(np.float32).eps), float(np.finfo(own).eps)
        eps = jnp.where(is_narrow, narrow, wide).astype(own)
        return (eps * abs(self.lowest)).astype(self.rises.dtype)

    @property
    def range(self) -> Array:
        """Of the finite probes, and −∞ if there are none."""
        return self.highest - self.rises[:, 1:].min()


def read(oracle: Oracle, probes: Probes, size: int, is_wanted: Array | None) -> Reading:
    """Evaluates F, with a sample for each `size` pairs."""
    values = probes.evaluated(oracle, size, is_wanted).astype(float)
    is_finite, dtype = jnp.isfinite(values) & probes.is_finite, probes.check.dtype
    values = jnp.where(is_finite, values, np.inf)
    rises = jnp.where(is_finite, values - values.min(), np.inf).astype(dtype)
    known = jnp.where(jnp.isfinite(rises), rises, 0)[:, 1:]
    first = rises[:, 1 : size + 1].ravel()
    spread = median(first, jnp.isfinite(first).astype(dtype))
    return Reading(values, rises, spread, known.max())


def penalised(probes: Probes, reading: Reading) -> Array:
    """The rises, with failures ranked last and a penalty for leaving the set."""
    worst = reading.highest + reading.spread
    rises = jnp.where(jnp.isfinite(reading.rises), reading.rises, worst)
    if probes.excess is None:
        return rises
    weight = tuning.PENALTY * reading.spread / len(probes.extent) ** 0.5
    return rises + weight * probes.excess


class Iteration(Node):
    """What a phase is given, beside the state. `draw` is a random unit vector."""

    coordinates: Coordinates
    probes: Probes
    reading: Reading
    draw: Array

    def per_unit(self, gradient: Array, state: AutoState) -> Array:
        """A gradient per width, in the user's units."""
        return gradient / state.width / self.coordinates.derivative(state.point)
