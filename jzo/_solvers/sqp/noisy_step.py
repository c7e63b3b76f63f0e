"""Steps with noise: a stochastic gradient method that keeps to running estimates.

The value descends along this iteration's gradient of the Lagrangian, which is unbiased.
The limits are held by running means of the slopes, and a Kalman filter of the outputs.
"""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import dot, norm, ratio
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.rounding import Wish, whole_step
from jzo._solvers.sqp.subproblem import Subproblem, output_units, solve
from jzo._solvers.sqp.surface import Surface, lagrangian
from jzo._solvers.sqp.tracking import Pace, Tracker


def stepped(
    tracker: Tracker, domain: Domain, fresh: Surface, width: Array, pace: Pace
) -> Tracker:
    origin, surface = tracker.position, _shrunk(tracker, fresh, width)
    level = surface.level + dot(surface.slope, origin - tracker.anchor)
    y = _multipliers(tracker, domain, origin, level, width, pace)

    left = jnp.clip((1 - pace.progress) / tuning.ANNEALED, 0.02, 1)
    gain = tuning.GAIN * left / jnp.maximum(tracker.settled / tuning.GAIN_ITERS, 1)
    curvature, momentum = _curvature(tracker, y, width, pace) / gain, tracker.momentum
    carried = jnp.clip(momentum * tracker.velocity, -width, width)
    gradient = surface.slope[0] + lagrangian(fresh.slope - surface.slope, y)
    aim = level.at[1:].add(tuning.MARGIN * jnp.sign(y) * tracker.error[1:])
    # Far from the limits, it asks only for what the efficient variables can give.
    units = output_units(level[1:], surface.slope[1:] * width[None])
    gaps = domain.limits.gaps(aim[1:], units)
    asked = jnp.minimum(ratio(tuning.REACH, (abs(gaps) / units).max(), 1), 1)
    aim = aim.at[1:].add((asked - 1) * gaps)
    slope = surface.slope.at[0].set(asked * gradient - curvature * carried)
    d = solve(domain, Subproblem(origin, aim, slope, curvature, width)).d

    push = (d - carried) / width
    push = ratio(push, norm(push))
    kept = jnp.exp(-((d / width) ** 2).mean())
    return tracker.replace(
        position=origin + d,
        multipliers=y,
        velocity=d,
        drift=tracker.drift + tuning.DRIFT * (push - tracker.drift),
        drift_square=tracker.drift_square
        + tuning.DRIFT * (push**2 - tracker.drift_square),
        settled=(tracker.settled + 1) * (1 - 0.2 * momentum),
        mass=tracker.mass * kept,
    )


def whole_point(tracker: Tracker, domain: Domain, width: Array, pace: Pace) -> Array:
    """One near the iterate that meets the limits. A new one needs a margin."""
    y, surface, is_whole = tracker.multipliers, tracker.surface, domain.is_whole
    d, curvature = (
        tracker.position - tracker.anchor,
        _curvature(tracker, y, width, pace),
    )
    each = tracker.slope_spread[1:].mean(1, where=is_whole[None])
    doubt = jnp.hypot(tracker.error[1:], each / jnp.sqrt(tracker.memory))
    # The real variables stay at the iterate, but for what the rounding needs.
    slope = surface.slope.at[0].set(-dot(y, surface.slope[1:]) - curvature * d)
    problem = Subproblem(tracker.anchor, surface.level, slope, curvature, width)
    wish = Wish(d, y, jnp.sign(y) * doubt, curvature)
    nearest = domain.encode(domain.point(tracker.position)) - tracker.anchor
    first = jnp.where((abs(d) <= tuning.LEASH).all(where=is_whole), 0, nearest)
    bounds = d - tuning.LEASH, d + tuning.LEASH
    return tracker.anchor + whole_step(domain, problem, surface, wish, first, bounds).d


def _curvature(tracker: Tracker, y: Array, width: Array, pace: Pace) -> Array:
    """Under this, a typical slope asks for a step of one width."""
    own = tracker.typical_slope(y) / width + 2 * tracker.clear_bend(y, pace)
    effects = own * width * width
    return jnp.maximum(effects, 1e-3 * effects.mean()) / width / width


def _shrunk(tracker: Tracker, fresh: Surface, width: Array) -> Surface:
    """The slopes of a rare event, drawn towards the value's by James and Stein.

    The two are parallel at a solution, and most variables would have none at all.
    """
    effects, errors = (
        tracker.surface.slope * width[None],
        tracker.slope_spread * width[None],
    )
    along = ratio(effects[0], norm(effects[0]))
    across = effects - dot(effects, along)[:, None] * along[None]
    chance = norm(errors) / jnp.sqrt(tracker.memory)
    share = jnp.minimum(ratio(chance, norm(across)) ** 2, tuning.MOST_SHRINKAGE)
    # A variable that plays no part in an output has no scatter either.
    is_rare = (fresh.slope == 0).any(1) & (norm(errors) > tuning.RARE * norm(effects))
    share = jnp.where(is_rare, share, 0)
    return tracker.surface.replace(
        slope=(effects - share[:, None] * across) / width[None]
    )


def _multipliers(
    tracker: Tracker,
    domain: Domain,
    origin: Array,
    level: Array,
    width: Array,
    pace: Pace,
) -> Array:
    """By least squares, as if the limits were met: their prices, and no penalty."""
    slope = tracker.surface.slope
    units = output_units(level[1:], slope[1:] * width[None])
    met = level.at[1:].add(-domain.limits.gaps(level[1:], units))
    curvature = _curvature(tracker, tracker.multipliers, width, pace)
    step = solve(domain, Subproblem(origin, met, slope, curvature, width))
    return jnp.where(step.is_met, step.multipliers, tracker.multipliers)
