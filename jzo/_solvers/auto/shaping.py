"""How the evolution strategy learns its metric."""

import jax.numpy as jnp

from jzo._core.linalg import inner, norm, ratio
from jzo._solvers.auto import tuning
from jzo._solvers.auto.differences import Differences
from jzo._solvers.auto.metric import Metric
from jzo._solvers.auto.schedule import Schedule
from jzo._solvers.auto.step_size import StepSize
from jzo._solvers.search import tuning as shared
from jzo._solvers.search.ranking import rank_weights


def stretched_rows(
    rows: Metric, seen: Differences, step_size: StepSize, schedule: Schedule
) -> Metric:
    """Shortens the rows along which F bends most, and lengthens those that rank well.

    The first is HE-ES's update, and the second CMA-ES's rank-μ update.
    """
    even = seen.even
    least = jnp.maximum(even.max() / tuning.BEND_RATIO, tuning.DOUBT * seen.noise)
    bends = jnp.log(jnp.maximum(ratio(even, least), 1))
    rate = schedule.by_noise(*tuning.STRETCH)
    logs = jnp.where(seen.has_middle, -rate * bends, 0)
    liked = rank_weights(*seen.first_frame)[1]
    logs += jnp.where(schedule.is_ranked, tuning.RANK_MU * seen.size**0.5 * liked, 0)
    # Rows far longer or shorter than 1 are pulled back, before rounding ruins them.
    pull = float(jnp.finfo(even.dtype).eps) ** tuning.CONDITION
    imbalance = inner(rows.dual, rows.dual) - inner(rows.basis, rows.basis)
    logs += jnp.clip(pull * imbalance, -1, 1)
    # Along a direction in which F is flat, the centre would wander ever faster.
    reach = norm(rows.basis) * step_size.probe / step_size.ceiling
    logs -= jnp.log(jnp.maximum(reach / tuning.LONGEST_REACH, 1)) / 2
    return rows.stretched(jnp.exp(logs - logs.mean()))


def along_path(metric: Metric, size: StepSize, schedule: Schedule) -> Metric:
    """CMA-ES's rank-one update, which lengthens the metric along the path of steps."""
    path, n = size.path, len(size.path)
    if n > tuning.LARGEST_RANK_ONE:
        return metric
    rate = tuning.RANK_ONE * n / (n + 1.3) ** 2 * schedule.is_ranked.astype(path.dtype)
    # A long path is applied many times over, and its noise would ruin the metric.
    fading = jnp.minimum(tuning.MEMORY * schedule.sweep / schedule.horizon, 1)
    rate *= schedule.by_noise(1, fading)
    square = jnp.maximum(size.path_square, inner(path, path) / shared.CLEAR_EFFECT)
    pull = rate * ratio(path, square)
    same_volume = (1 + inner(pull, path)) ** (-1 / n)
    return metric.sheared(pull, path).stretched(jnp.full_like(path, same_volume))
