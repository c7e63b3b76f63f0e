"""Where the probes of one iteration go."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.linalg import ratio
from jzo._sampling.directions import Directions
from jzo._sampling.low_rank import Factors
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.auto import tuning
from jzo._solvers.auto.frame import Frame, metric_frame
from jzo._solvers.auto.probes import FactoredProbes, Probes, TabledProbes
from jzo._solvers.auto.state import CALIBRATE, EVOLVE, AutoState
from jzo._solvers.search.coordinates import Coordinates


def _check_pair(state: AutoState, draw: Array) -> tuple[Array, Array, Array]:
    """Its two points in the search's coordinates, `is_twins` and `is_duel`."""
    centre, is_noisy = state.centre, state.noise.is_seen
    is_duel = is_noisy & (state.phase == EVOLVE) & (state.num_iters % 2 == 1)
    is_twins = (state.phase == CALIBRATE) | (is_noisy & ~is_duel)
    spacing = jnp.finfo(centre.dtype).eps * (abs(centre) + state.width)
    twin = centre + tuning.ROUNDING * spacing * jnp.sign(draw)
    first = jnp.where(is_duel, state.evolution.average, centre)
    return jnp.stack([jnp.where(is_twins, twin, first), centre]), is_twins, is_duel


def _probed_groups(state: AutoState) -> Array:
    """The group that each pair measures during calibration."""
    groups = state.calibration.groups
    return state.sweep.axes(state.sampler.batch, groups.swept(state.frame_size))


def factored(state: AutoState, drawn: Factors) -> tuple[Probes, Array]:
    """For a network with no set, whose leaves are its groups and have a width each.

    Like `tabled`, it also gives a random unit vector.
    """
    layout, batch, centre = state.layout, state.sampler.batch, state.centre
    draw = drawn.rows(jnp.zeros(1, np.int32)).vectors()[0].astype(centre.dtype)
    check, is_twins, is_duel = _check_pair(state, draw)
    incumbent = state.incumbent.point
    check = check.at[1].set(jnp.where(is_twins, centre, incumbent))

    is_calibrating, root = state.phase == CALIBRATE, layout.size**0.5
    radius = jnp.where(is_calibrating, 1, state.evolution.size.probe * root)
    leaves = jnp.arange(len(layout.shapes), dtype=np.int32)
    members = leaves[:, None] == _probed_groups(state)[None, :]
    widths = jnp.stack([state.width[leaf.start] for leaf in layout.variables])
    gains = jnp.where(is_calibrating, jnp.where(members, root, 0), radius)
    gains = gains.astype(centre.dtype) * widths[:, None]

    is_sound = jnp.isfinite(abs(check).max() + abs(centre).max() + gains.max())
    everywhere = jnp.ones((2, batch + 1), bool)
    return FactoredProbes(
        Frame(drawn),
        radius,
        everywhere & is_sound,
        everywhere,
        None,
        is_twins,
        is_duel,
        check=jnp.where(is_sound, check, incumbent[None]),
        centre=jnp.where(is_sound, centre, incumbent),
        offsets=drawn.scaled(list(jnp.where(is_sound, gains, 0)), centre.dtype),
        extent=radius / root * state.width,
    ), draw


def tabled(
    space: ScaledSpace, coordinates: Coordinates, state: AutoState, drawn: Directions
) -> tuple[Probes, Array]:
    centre = state.centre
    draws = drawn.vectors().astype(centre.dtype)
    frame, radius, offsets = _offsets(state, draws)
    check, is_twins, is_duel = _check_pair(state, draws[0])
    wanted = _table(check, centre[None, None] + jnp.stack([offsets, -offsets]))

    # Taken as it is: a logarithm and its inverse would move it by a rounding error.
    incumbent = state.incumbent.point[None, None]
    is_incumbent = _table(jnp.array([False, True]), jnp.zeros((2, len(draws)), bool))
    is_incumbent &= ~is_twins
    points = jnp.where(is_incumbent[..., None], incumbent, coordinates.decode(wanted))
    points, is_inside, excess = _confined(
        space, coordinates, state, radius, wanted, points
    )
    points = jax.vmap(jax.vmap(space.rounded))(points)
    is_finite = jnp.isfinite(points).all(-1)
    points = jnp.where(is_finite[..., None], points, incumbent)
    fields = frame, radius, is_finite, is_inside, excess, is_twins, is_duel
    return TabledProbes(*fields, points[:, 0], abs(offsets).max(0), points), draws[0]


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
    n, is_evolving = draws.shape[1], state.phase == EVOLVE
    frame, radius = Frame(draws), state.evolution.size.probe * n**0.5
    if state.metric is not None and state.bfgs is not None:
        axes = state.sweep.axes(state.frame_size, n)
        frame = metric_frame(state.metric, draws, axes, is_evolving)
        radius = jnp.where(is_evolving, radius, state.bfgs.probe)
    groups, is_calibrating = state.calibration.groups, state.phase == CALIBRATE
    members = _probed_groups(state)[:, None] == groups.index[None, :]
    by_group = jnp.where(members, jnp.sign(draws), 0)
    offsets = jnp.where(is_calibrating, by_group, radius * frame.directions)
    return frame, jnp.where(is_calibrating, 1, radius), offsets * state.width[None]


def _spread(state: AutoState, radius: Array) -> Array:
    """The root mean square of each variable's offsets."""
    spread = state.width * radius / len(state.width) ** 0.5
    if state.metric is None:
        return spread
    return spread * jnp.sqrt((state.metric.basis**2).sum(0))


def widened(state: AutoState, coordinates: Coordinates) -> Array:
    """The widths, raised where the probes would stay at one whole number.

    This is the margin of CMA-ES for integers. It lasts for one generation.
    """
    spread = _spread(state, state.evolution.size.probe * len(state.width) ** 0.5)
    factors = ratio(coordinates.least_spread(state.noise.is_seen), spread)
    # Such leaps would keep the real variables from converging, so they take turns.
    is_turn = state.num_iters % tuning.WHOLE_TURNS == 0
    is_turn |= state.noise.is_seen | jnp.all(jnp.asarray(coordinates.spacing) > 0)
    is_raised = (state.phase == EVOLVE) & is_turn
    return state.width * jnp.where(is_raised, jnp.maximum(factors, 1), 1)
