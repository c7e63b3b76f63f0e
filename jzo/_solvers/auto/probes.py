"""The points of one iteration, and what their values say.

A table has two sides, plus and minus. On each, the first row belongs to the check pair
and the others to the probes, centre ± offset.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.pytree import Node
from jzo._estimator.oracle import Oracle
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.auto import tuning
from jzo._solvers.auto.coordinates import Coordinates
from jzo._solvers.auto.frame import Frame, metric_frame
from jzo._solvers.auto.ranking import median
from jzo._solvers.auto.state import CALIBRATE, EVOLVE, AutoState


class Probes(Node):
    """What one iteration asks.

    The check pair is one of three:

        twins    a twin of the centre   the centre      measures unshared noise
        duel     the mean of centres    the incumbent   decides the answer under noise
        neither  the centre             the incumbent   decides it without noise

    Attributes:
        radius: the length of the offsets in round coordinates.
        points: the table of points, in the user's units.
        is_finite: false for a point that overflowed, and that the incumbent stands for.
        is_inside: whether each is in the set.
        excess: the squared distance by which each would have left the set, in units of
            the probes' spread.
    """

    frame: Frame
    radius: Array
    offsets: Array
    points: Array
    is_finite: Array
    is_inside: Array
    excess: Array | None
    is_twins: Array
    is_duel: Array


def chosen(
    space: ScaledSpace, coordinates: Coordinates, state: AutoState, draws: Array
) -> Probes:
    """`draws` has a random unit vector for each pair."""
    frame, radius, offsets = _offsets(state, draws)
    centre, is_noisy = state.centre, state.noise.is_seen
    is_duel = is_noisy & (state.phase == EVOLVE) & (state.num_iters % 2 == 1)
    is_twins = (state.phase == CALIBRATE) | (is_noisy & ~is_duel)
    spacing = jnp.finfo(centre.dtype).eps * (abs(centre) + state.width)
    twin = centre + tuning.ROUNDING * spacing * jnp.sign(draws[0])
    first = jnp.where(is_duel, state.evolution.average, centre)
    check = jnp.stack([jnp.where(is_twins, twin, first), centre])
    wanted = _table(check, centre[None, None] + jnp.stack([offsets, -offsets]))

    # Taken as it is: a logarithm and its inverse would move it by a rounding error.
    incumbent = state.incumbent.point[None, None]
    is_incumbent = _table(jnp.array([False, True]), jnp.zeros((2, len(draws)), bool))
    is_incumbent &= ~is_twins
    points = jnp.where(is_incumbent[..., None], incumbent, coordinates.decode(wanted))
    points, is_inside, excess = _confined(
        space, coordinates, state, radius, wanted, points
    )
    is_finite = jnp.isfinite(points).all(-1)
    points = jnp.where(is_finite[..., None], points, incumbent)
    return Probes(
        frame, radius, offsets, points, is_finite, is_inside, excess, is_twins, is_duel
    )


def _confined(
    space: ScaledSpace,
    coordinates: Coordinates,
    state: AutoState,
    radius: Array,
    wanted: Array,
    points: Array,
) -> tuple[Array, Array, Array | None]:
    """The `points`, `is_inside` and `excess` of `Probes`. `wanted` is not decoded."""
    all_inside = jnp.ones(points.shape[:2], bool)
    inside = jax.vmap(jax.vmap(space.project))(points)
    if space.region is None or coordinates.fold is not None:
        return inside, all_inside, None  # only rounding can have left a folded box
    outside = jnp.where(inside == points, 0, coordinates.encode(inside) - wanted)
    excess = ((outside / _spread(state, radius)[None, None]) ** 2).sum(-1)
    if space.keep_feasible:
        return inside, all_inside, excess
    middle = coordinates.encode(space.project(coordinates.decode(state.centre)))
    free = coordinates.decode(wanted + (middle - state.centre)[None, None])
    points = _table(inside[:, 0], free[:, 1:])
    return points, (points == inside).all(-1), excess


def _table(check: Array, probes: Array) -> Array:
    return jnp.concatenate([check[:, None], probes], 1)


def _offsets(state: AutoState, draws: Array) -> tuple[Frame, Array, Array]:
    (batch, n), is_evolving = draws.shape, state.phase == EVOLVE
    frame, radius = Frame(draws), state.evolution.size.probe * n**0.5
    if state.metric is not None and state.bfgs is not None:
        axes = state.sweep.axes(state.frame_size, n)
        frame = metric_frame(state.metric, draws, axes, is_evolving)
        radius = jnp.where(is_evolving, radius, state.bfgs.probe)
    groups, is_calibrating = state.calibration.groups, state.phase == CALIBRATE
    probed = state.sweep.axes(batch, groups.swept(state.frame_size))
    members = probed[:, None] == groups.index[None, :]
    by_group = jnp.where(members, jnp.sign(draws), 0)
    offsets = jnp.where(is_calibrating, by_group, radius * frame.directions)
    return frame, jnp.where(is_calibrating, 1, radius), offsets * state.width[None]


def _spread(state: AutoState, radius: Array) -> Array:
    """The root mean square of each variable's offsets."""
    spread = state.width * radius / len(state.width) ** 0.5
    if state.metric is None:
        return spread
    return spread * jnp.sqrt((state.metric.basis**2).sum(0))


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


def read(oracle: Oracle, probes: Probes, size: int) -> Reading:
    """Evaluates F, with a sample for each `size` pairs."""
    plus, minus = probes.points
    values = jnp.stack(oracle.pairs(plus, minus, size)).astype(float)
    is_finite, dtype = jnp.isfinite(values) & probes.is_finite, probes.points.dtype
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
    weight = tuning.PENALTY * reading.spread / probes.points.shape[-1] ** 0.5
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
