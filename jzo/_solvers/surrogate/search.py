"""The state of a model-based search, and one iteration of it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import dot, inner, norm, ratio, safe_norm
from jzo._core.pytree import Node, select
from jzo._sampling import counter
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search.calibration import single_calibration
from jzo._solvers.search.coordinates import Coordinates, coordinates_of
from jzo._solvers.search.incumbent import Incumbent, first_incumbent
from jzo._solvers.state import Info, State
from jzo._solvers.surrogate import acquisition, tuning
from jzo._solvers.surrogate.archive import Archive, empty_archive
from jzo._solvers.surrogate.design import Design, first_design
from jzo._solvers.surrogate.model import Model, Region, best_row, model_of, round_region
from jzo._solvers.surrogate.process import Kernel, first_kernel


class Search(Node):
    archive: Archive
    design: Design
    region: Region
    kernel: Kernel
    incumbent: Incumbent
    is_noisy: Array
    average: Array
    mass: Array
    age: Array
    idle: Array
    next_check: Array
    pairs: Array
    samples: Array
    answer: Array
    value: Array
    residual: Array
    error: Array


class _Chart(Node):
    space: ScaledSpace
    coordinates: Coordinates

    def point(self, u: Array) -> Array:
        flat = self.coordinates.decode(u).reshape(-1, u.shape[-1])
        return jax.vmap(self.space.project)(flat).reshape(u.shape)

    def inside(self, u: Array) -> Array:
        return self.coordinates.encode(self.point(u))


def _chart(space: ScaledSpace, x: Array) -> _Chart:
    return _Chart(space, coordinates_of(space, x).replace(fold=None))


def _draws(state: State, count: int) -> Array:
    n = state.layout.size
    return counter.normals(state.key, state.num_iters + 1, 0, count, n).reshape(count, n)


def first_search(space: ScaledSpace, state: State, batch: int) -> Search:
    x, chart = state.point, _chart(space, state.point)
    centre, unknown = chart.coordinates.encode(x), jnp.full((), jnp.inf, float)
    design = first_design(single_calibration(x, chart.coordinates, tuning.ROUNDS))
    draws = _draws(state.replace(num_iters=state.num_iters - 1), batch).astype(x.dtype)
    pairs = chart.point(design.pairs(centre, draws)).at[0, 0].set(x)
    zero, nothing = jnp.int32(0), jnp.zeros((), x.dtype)
    return Search(
        empty_archive(max(tuning.ARCHIVE, 4 * batch), x), design, round_region(centre, design.width),
        first_kernel(len(x)), first_incumbent(x, unknown), jnp.array(False), centre, nothing, zero, zero, zero,
        pairs, jnp.zeros(batch, np.int32), x, unknown, nothing, nothing + jnp.inf,
    )


def advanced(space: ScaledSpace, state: State, old: Search, values: Array) -> Search:
    chart, (_, batch, n) = _chart(space, state.point), old.pairs.shape
    values = jnp.where(jnp.isfinite(values), values, jnp.inf).astype(float)
    points, flat = old.pairs.reshape(-1, n), values.ravel()
    region = old.region
    archive = old.archive.including(
        chart.coordinates.encode(points), flat, jnp.tile(old.samples, 2),
        old.archive.remoteness(region.centre, region.whitening),
    )
    holder = old.incumbent
    is_repeat = (points == holder.point[None]).all(1) & jnp.isfinite(flat - holder.value)
    rounding = tuning.ROUNDING * jnp.finfo(points.dtype).eps.item() * abs(holder.value)
    is_noisy = old.is_noisy | (is_repeat & (abs(flat - holder.value) > rounding)).any()
    incumbent = holder.improved(points[jnp.argmin(flat)], flat.min(), jnp.inf)
    design = select(old.design.is_done, old.design, old.design.including(values))
    region = select(old.design.is_done, region, round_region(region.centre, design.width))
    new = old.replace(archive=archive, is_noisy=is_noisy, incumbent=incumbent, design=design, region=region)
    new = new.replace(answer=incumbent.point, value=incumbent.value)
    draws = _draws(state, max(tuning.DRAWS, 8 * batch))
    new = lax.cond(design.is_done, lambda: _modelled(chart, new, draws), lambda: new)

    patience = (tuning.PATIENCE[0] + tuning.PATIENCE[1] * n) // (2 * batch) + 2
    is_over = ~is_noisy & (new.idle > patience)
    calibration = design.calibration.again(incumbent.point, chart.coordinates)
    centre = chart.inside(chart.coordinates.encode(incumbent.point) + calibration.guess * draws[-1].astype(points.dtype))
    fresh = new.replace(
        archive=archive.emptied(), design=first_design(calibration), kernel=first_kernel(n),
        region=round_region(centre, calibration.guess), idle=0 * new.idle,
    )
    new = select(is_over, fresh, new)
    first = chart.point(new.design.pairs(new.region.centre, draws[:batch].astype(points.dtype)))
    pairs, samples = select(new.design.is_done, (new.pairs, new.samples), (first, 0 * new.samples))
    pairs = jnp.where(jnp.isfinite(pairs).all(-1, keepdims=True), pairs, incumbent.point[None, None])
    return new.replace(pairs=pairs, samples=samples)


def _modelled(chart: _Chart, old: Search, draws: Array) -> Search:
    (_, batch, n), is_noisy, region = old.pairs.shape, old.is_noisy, old.region
    quiet, noisy = (min(a + b * n, tuning.LARGEST_WINDOW) for a, b in (tuning.QUIET_WINDOW, tuning.NOISY_WINDOW))
    remoteness = old.archive.remoteness(region.centre, region.whitening)
    window = old.archive.nearest(max(quiet, noisy), jnp.where(is_noisy, noisy, quiet), remoteness)
    model, kernel = model_of(window, region, old.kernel, is_noisy)
    process = model.process
    row, spread = best_row(model, is_noisy)
    best = process.z[row]
    if tuning.MOVE:
        two = jnp.stack([best, 0 * best])
        sc = process.mean(two) + tuning.CAUTION * jnp.sqrt(process.variance(two))
        best = jnp.where(is_noisy & (sc[1] < sc[0]), two[1], best)
    gradient, hessian, doubt = process.expansion(best)
    step = 1 / model.radius

    def inside(z: Array) -> Array:
        return model.local(chart.inside(model.placed(z)))

    path = acquisition.newton_path(gradient, hessian, tuning.NEWTON_REACH * step * n**0.5)
    path = inside(best[None] + path)
    scores = process.mean(path) + tuning.CAUTION * jnp.sqrt(process.variance(path))
    ahead = path[jnp.argmin(process.mean(path))]
    z = inside(best[None] + acquisition.candidates(path - best[None], ahead - best, draws.astype(float), step))
    has_failed = window.is_filled & ~process.is_usable
    risk = acquisition.failure_chance(z, process.z, window.is_filled, has_failed)
    optimism = jnp.where(is_noisy, tuning.NOISY_OPTIMISM, tuning.OPTIMISM)
    optimism = jnp.tile(optimism * jnp.stack([jnp.where(is_noisy, tuning.NOISY_GREED, tuning.GREED), 1]), batch)
    pairs = chart.point(model.placed(z[acquisition.chosen(process, z, risk, optimism, 2 * batch)]))
    pairs = pairs.reshape(batch, 2, n).swapaxes(0, 1)

    hold = min(max(int(n * tuning.HOLDS), 1), tuning.MOST_PAIRS_A_SAMPLE)
    counts = old.age * batch + jnp.arange(batch, dtype=np.int32)
    is_check = ~is_noisy & (old.age >= old.next_check) & (counts[0] % hold == 0)
    pairs = pairs.at[1, 0].set(jnp.where(is_check, old.incumbent.point, pairs[1, 0]))
    next_check = jnp.where(is_check, tuning.CHECK_SPACING * (old.age + 1), old.next_check)

    # The answer under noise.
    options = jnp.concatenate([best[None], path])
    lows = process.mean(options) + tuning.CAUTION * jnp.sqrt(process.variance(options))
    lows = jnp.where(acquisition.failure_chance(options, process.z, window.is_filled, has_failed) > 0.01, jnp.inf, lows).at[0].set(lows[0])
    lowest = options[jnp.argmin(lows)]
    both = jnp.stack([model.local(old.average[None])[0], lowest])
    explained = process.explained(both)
    covariance = process.prior(both, both) - dot(explained, explained.T)
    deviation = jnp.sqrt(jnp.maximum(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1], 0))
    means = process.mean(both)
    is_behind = ~(means[0] - means[1] <= tuning.TOLERANCE * deviation) | (norm(both[0] - lowest) > 1)
    mass = jnp.where(is_behind, old.mass / 2, old.mass + 1)
    mass = jnp.clip(mass, 1, jnp.maximum(tuning.AVERAGED * old.age.astype(mass.dtype), 1))
    average = old.average + (model.placed(lowest[None])[0] - old.average) / mass
    level = process.mean(model.local(average[None]))[0]
    is_sound = jnp.isfinite(average).all() & process.is_usable.any() & jnp.isfinite(level)
    average = jnp.where(is_sound, average, old.average)
    answer, value = select(is_noisy & is_sound, (chart.point(average), model.warp.value(level)), (old.answer, old.value))

    rate = jnp.minimum(jnp.where(is_noisy, tuning.NOISY_DRIFT, tuning.DRIFT) * 2 * batch / n, 0.5)
    moved = region.replace(centre=jnp.where(is_noisy, model.placed(lowest[None])[0], window.points[row])).reshaped(spread, rate)
    region = select(process.is_usable.any() & jnp.isfinite(moved.whitening.sum() + moved.steps.sum()), moved, region)
    least = window.values.min(where=window.is_filled, initial=jnp.inf)
    is_latest = window.is_filled & (window.order > window.order.max() - 2 * batch)
    before = window.values.min(where=window.is_filled & ~is_latest, initial=jnp.inf)
    idle = jnp.where(least < before - 1e-7 * abs(before), 0, old.idle + 1)
    return old.replace(
        kernel=kernel, region=region, pairs=pairs, samples=1 + counts // hold, age=old.age + 1, idle=idle,
        next_check=next_check, average=average, mass=mass, answer=answer, value=value,
    )
