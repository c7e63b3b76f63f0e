"""When a search begins again, and where."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._solvers.search.chart import Chart
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.model import Model
from jzo._solvers.surrogate.search import Search

_RESTART_SAMPLES = 2**29  # are numbered from here


def is_stranded(old: Search, new: Search) -> Array:
    """Whether the design lies around a failure, and so measures nothing."""
    has_failed = ~old.design.is_done & jnp.isinf(new.design.values[:, 0]).all()
    has_point = jnp.isfinite(new.incumbent.value)
    return has_failed & (has_point | (new.design.calibration.round > 0))


def if_due(
    chart: Chart,
    old: Search,
    new: Search,
    is_stranded: Array,
    draw: Array,
    iteration: Array,
) -> Search:
    """`new`, or a fresh search if that is stranded, was misled or has converged."""
    has_point = jnp.isfinite(new.incumbent.value)
    # What a search made of noise before it was seen is not to be trusted.
    is_misled = new.is_noisy & ~old.is_noisy & (old.age > 1)
    stays = is_misled | (is_stranded & has_point)
    roaming = 1 + tuning.ROAMING * iteration.astype(draw.dtype)
    draw = jnp.where(stays, 0, jnp.where(has_point, 1, roaming) * draw)
    fresh = _restarted(chart, new, draw, iteration)
    archive = optax.tree.where(is_stranded, new.archive, fresh.archive)
    is_due = is_misled | is_stranded | _is_over(new)
    return optax.tree.where(is_due, fresh.replace(archive=archive), new)


def idle(old: Search, model: Model) -> Array:
    """The models in a row, with this one, that have seen no gain."""
    window = model.window
    is_earlier = window.order <= old.archive.order.max() - 2 * old.batch
    before = window.values.min(where=window.is_filled & is_earlier, initial=jnp.inf)
    gain = before - model.warp.least
    return jnp.where(gain > tuning.LEAST_GAIN * abs(model.warp.least), 0, old.idle + 1)


def _is_over(search: Search) -> Array:
    least, more = tuning.PATIENCE
    patience = (least + more * len(search.region.centre)) // (2 * search.batch)
    return ~search.is_noisy & (search.idle > max(patience, tuning.ROUNDS))


def _restarted(chart: Chart, old: Search, draw: Array, iteration: Array) -> Search:
    """`draw` widths from the incumbent, under a sample that nothing else has."""
    x, coordinates = old.incumbent.point, chart.coordinates
    calibration = old.design.calibration.again(x, coordinates)
    centre = chart.inside(coordinates.encode(x) + calibration.guess * draw)
    samples = jnp.full_like(old.samples, _RESTART_SAMPLES) + iteration
    return old.restarted(centre, calibration).replace(samples=samples)
