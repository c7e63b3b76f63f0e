"""What integer variables add to a search: a least spread, and moves between cells."""

import functools

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import ratio
from jzo._sets.base import Faces
from jzo._solvers.default.chart import Chart
from jzo._solvers.default.methods.protocol import Context
from jzo._solvers.default.region import Region

SPREADS = 0.2, 0.5  # the least deviation of an integer's probes lies between these
LARGEST_SWAPS = 16  # variables, beyond which integers are moved one at a time


def widening(chart: Chart, region: Region, is_noisy: Array) -> Array:
    """The factors that let some probes reach the next integer.

    This is the margin of CMA-ES for integers (Hamano et al., 2022).
    """
    assert chart.spacing is not None
    # Beside real variables, frequent leaps would keep those from converging.
    quiet = xp.clip(chart.spacing.all() * 0.8 / xp.sqrt(chart.spacing.sum()), *SPREADS)
    least = xp.where(is_noisy, SPREADS[1], quiet) * chart.spacing / chart.width
    return xp.maximum(ratio(least, region.spread), 1)


@functools.cache
def unit_moves(n: int) -> np.ndarray:
    """None, then those of one variable by one unit, and then those of two."""
    singles = np.concatenate([np.zeros((1, n)), np.eye(n), -np.eye(n)])
    first, second = np.triu_indices(len(singles) if n <= LARGEST_SWAPS else 0, 1)
    doubles = singles[first] + singles[second]
    return np.concatenate([singles, doubles[abs(doubles).sum(1) == 2]])


def rounded(context: Context, faces: Faces, points: Array) -> tuple[Array, Array]:
    """The points with whole numbers, and which are in the set and worth a call."""
    chart = context.chart
    assert chart.spacing is not None and context.trials is not None
    is_integer = chart.spacing > 0
    points = xp.where(is_integer, xp.round(points * chart.width) / chart.width, points)
    rounding = 1e-5 * (abs(faces.heights(abs(points))) + 1e-3)
    x = chart.decode(points)
    is_known = context.trials.find(xp.where(is_integer, xp.round(x), x))[0]
    is_inside = (faces.excess(points) <= rounding).all(1)
    return points, is_inside & (context.is_noisy | ~is_known)


def new_neighbour(context: Context, x: Array) -> Array:
    """A whole point near x that has not been evaluated, if random moves find one."""
    chart, draws = context.chart, context.normals(64)
    assert chart.spacing is not None
    shares = np.linspace(0, 1, len(draws))[:, None] ** 2
    lengths = 0.3 * (10 * xp.maximum(chart.width, 1)) ** shares  # up to three widths
    points = chart.clipped(
        chart.encode(x) + chart.spacing * lengths * draws / chart.width
    )
    points, is_open = rounded(context, chart.faces(points[-4:]), points)
    return chart.point(points[xp.argmax(is_open)])
