"""How far a point is from the conditions of Karush, Kuhn and Tucker."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import dot, norm, ratio, safe_norm
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.subproblem import output_units
from jzo._solvers.sqp.surface import Surface, lagrangian


def residual_at(
    domain: Domain, x: Array, surface: Surface, y: Array, sizes: Array
) -> Array:
    """The Lagrangian's projected gradient in the user's units, and the slackness."""
    derivative = domain.chart.coordinates.derivative(x).astype(float)
    gradient = jnp.where(domain.is_whole, 0, lagrangian(surface.slope, y) / derivative)
    rate = ratio(1e-3 * (sizes * derivative).min(), safe_norm(gradient), 1)
    space = domain.chart.space.replace(scale=None)
    stationarity = space.descend(x, gradient.astype(x.dtype), rate.astype(x.dtype))[1]

    # A limit with a price must be reached, and one without must not be broken.
    outputs, effects = surface.level[1:], surface.slope * sizes[None]
    units = output_units(outputs, effects[1:])
    force = norm(effects[0]) + dot(abs(y), units)
    pushed = outputs + ratio(y * units, force) * units
    slack = (outputs - domain.limits.projection(units)(pushed)) / units
    complementarity = force * norm(slack) / norm(sizes * derivative)
    return jnp.nan_to_num(stationarity.astype(float) + complementarity)
