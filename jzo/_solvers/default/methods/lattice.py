"""What integer variables add to a search: a least spread, and steps between cells."""

import functools

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import ratio
from jzo._sets.base import Faces
from jzo._solvers.default.chart import Chart
from jzo._solvers.default.methods.protocol import Context
from jzo._solvers.default.region import Region

LARGEST_SWAPS = 16  # variables, beyond which integers are moved one at a time


def widening(chart: Chart, region: Region, is_noisy: Array) -> Array:
    """The factors that let some probes reach the next integer.

    This is the margin of CMA-ES for integers (Hamano et al., 2022).
    """
    assert chart.spacing is not None
    # Beside real variables, frequent leaps would keep those from converging.
    quiet = xp.clip(0.8 / xp.sqrt(chart.spacing.sum()), 0.2, 0.5)
    least = xp.where(is_noisy, 0.5, xp.where(chart.spacing.all(), quiet, 0.2))
    return xp.maximum(ratio(least * chart.spacing / chart.width, region.spread), 1)


def rounded(context: Context, faces: Faces, points: Array) -> tuple[Array, Array]:
    """The points with whole numbers, and which are in the set and worth a call."""
    chart = context.chart
    assert chart.spacing is not None and context.trials is not None
    whole = xp.round(points * chart.width) / chart.width
    points = xp.where(chart.spacing > 0, whole, points)
    size = abs(faces.heights(abs(points))) + 1e-3
    is_inside = (faces.excess(points) <= 1e-5 * size).all(1)
    x = chart.decode(points)
    is_known = context.trials.find(xp.where(chart.spacing > 0, xp.round(x), x))[0]
    return points, is_inside & (context.is_noisy | ~is_known)


@functools.cache
def _moves(n: int) -> np.ndarray:
    """None, those of one variable by one unit, and those of two."""
    singles = np.concatenate([np.zeros((1, n)), np.eye(n), -np.eye(n)])
    first, second = np.triu_indices(len(singles) if n <= LARGEST_SWAPS else 0, 1)
    doubles = singles[first] + singles[second]
    return np.concatenate([singles, doubles[abs(doubles).sum(1) == 2]])


def steps(search, step: Array, draws: Array, price: Array, age: Array) -> Array:
    """Whole points near the relaxed `step`: its random roundings, and a local search."""
    model, chart = search.model, search.context.chart
    cells, relaxed = chart.spacing / chart.width, model.placed(step)
    roundings = model.local(relaxed + cells * xp.tanh(draws) / 2)

    def best_of(z: Array) -> Array:
        z, is_open = search.allowed(z)
        merits = xp.nan_to_num(model.merit(z, price, search.margin), nan=np.inf)
        return z[xp.argsort(xp.where(is_open, merits, np.inf))[:8]]

    moves = (cells * _moves(len(step))) @ model.whitening
    best = best_of(
        xp.concatenate(
            [roundings, step + moves[: 2 * len(step) + 1], search.here + moves]
        )
    )
    best = best_of(xp.concatenate([best, best[0] + moves]))
    if xp.is_numpy and chart.spacing.all():
        return best
    # The real variables are then fitted to one of three whole points, in turn.
    start = xp.stack([best[0], search.allowed(roundings[:1])[0][0], search.here])[
        age % 3
    ]
    fitted = search.minimiser(start, price, chart.spacing > 0)[0]
    return xp.concatenate([fitted[None], best])
