"""One iteration of the search: take in the values, fit, and choose the next pairs."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jzo._core.linalg import dot, ratio, safe_norm
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search.chart import Chart, chart_of
from jzo._solvers.state import Info, State
from jzo._solvers.surrogate import acquisition, restarts, tuning
from jzo._solvers.surrogate.model import Model, model_of
from jzo._solvers.surrogate.region import round_region
from jzo._solvers.surrogate.search import Answer, Search, normal_draws
from jzo._solvers.surrogate.warp import quantile


def advanced(
    space: ScaledSpace, state: State, old: Search, sides: tuple[Array, Array]
) -> tuple[Search, Info]:
    """`sides` has F at `old.pairs`."""
    chart, values = chart_of(space, state.point), jnp.stack(sides).astype(float)
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    draws = normal_draws(state, state.num_iters + 1, max(tuning.DRAWS, 4 * old.batch))
    new = _including(chart, old, values)
    is_stranded = restarts.is_stranded(old, new)
    new = lax.cond(
        new.design.is_done & ~is_stranded,
        lambda: _modelled(chart, new, values, draws),
        lambda: new,
    )
    new = restarts.if_due(chart, old, new, is_stranded, draws[-1], state.num_iters)
    new = optax.tree.where(new.design.is_done, new, new.designed(chart, draws))
    is_finite = jnp.isfinite(new.pairs).all(-1, keepdims=True)
    pairs = jnp.where(is_finite, new.pairs, new.incumbent.point[None, None])
    return new.replace(pairs=pairs), _info(old, new, values)


def _including(chart: Chart, old: Search, values: Array) -> Search:
    points, flat = old.pairs.reshape(values.size, -1), values.ravel()
    rows = chart.coordinates.encode(points), flat, jnp.tile(old.samples, 2)
    holder, design, region = old.incumbent, old.design, old.region
    change = abs(flat - holder.value)
    is_repeat = (points == holder.point[None]).all(1) & jnp.isfinite(change)
    rounding = tuning.ROUNDING * float(jnp.finfo(points.dtype).eps) * abs(holder.value)
    unknown = jnp.full_like(holder.value, jnp.inf)
    incumbent = holder.improved(points[jnp.argmin(flat)], flat.min(), unknown)
    design = optax.tree.where(design.is_done, design, design.including(values))
    best = Answer(
        incumbent.point, incumbent.value, old.answer.residual, old.answer.error
    )
    is_noisy = old.is_noisy | (is_repeat & (change > rounding)).any()
    # Under noise the least value is a lucky one.
    best = optax.tree.where(is_noisy & jnp.isfinite(old.answer.value), old.answer, best)
    return old.replace(
        answer=best.replace(error=jnp.full_like(best.error, jnp.inf)),
        incumbent=incumbent,
        duels=old.duels.including(old.pairs[0, 0], values[:, 0]),
        is_noisy=is_noisy,
        archive=old.archive.including(*rows, region),
        design=design,
        region=optax.tree.where(
            old.design.is_done, region, round_region(region.centre, design.width)
        ),
    )


def _by_noise(search: Search, choices: tuple[float, float]) -> Array:
    return jnp.where(search.is_noisy, choices[1], choices[0]).astype(float)


def _modelled(chart: Chart, old: Search, values: Array, draws: Array) -> Search:
    model, kernel = model_of(
        old.archive, old.region, old.kernel, old.is_noisy, old.scatter
    )
    process, step, n = model.process, 1 / model.radius, len(old.region.centre)

    def inside(z: Array) -> Array:
        return model.local(chart.inside(model.placed(z)))

    # Without noise the centre is an evaluated point. With it, none is special.
    row, elite = model.elite()
    either = jnp.stack([process.z[row], 0 * process.z[row]])
    here = either[jnp.where(old.is_noisy, jnp.argmin(model.cautious(either)), 0)]
    here = jnp.where(old.duels.is_slipping, 0, here)
    gradient, hessian, doubt = process.expansion(here)
    path = inside(here[None] + acquisition.newton_steps(gradient, hessian, step))
    options = jnp.concatenate([here[None], path])
    is_safe = (model.risk(options) <= tuning.SAFE).at[0].set(True)
    lowest = options[jnp.argmin(jnp.where(is_safe, model.cautious(options), jnp.inf))]
    centre = model.placed(lowest[None])[0]
    centre = jnp.where(old.is_noisy, centre, model.window.points[row])
    # Probes that are too close show only noise.
    excess = jnp.maximum(model.noise_share - tuning.NOISE_SHARE, 0)
    spread = elite + elite * jnp.where(
        old.is_noisy & (old.reach < tuning.WIDEST), tuning.WIDENING * excess, 0
    )
    # A model that is too wide takes its own errors for noise, and falls behind.
    spread = jnp.where(old.duels.is_slipping, tuning.NARROWING * elite, spread)
    back = chart.coordinates.encode(old.duels.champion.point)
    centre = jnp.where(old.duels.is_slipping, back, centre)
    rate = _by_noise(old, tuning.DRIFT) * 2 * old.batch / n
    region = old.region.moved(centre, spread, jnp.minimum(rate, tuning.FASTEST_DRIFT))
    if chart.space.is_whole is not None:
        region = region.at_least(chart.coordinates.least_spread(old.is_noisy))

    ahead = path[jnp.argmin(process.mean(path))]
    z = jnp.concatenate([path, inside(acquisition.scattered(here, ahead, draws, step))])
    z = acquisition.chosen(model, z, _by_noise(old, tuning.OPTIMISM), 2 * old.batch)
    pairs = chart.point(model.placed(z)).reshape(old.batch, 2, n).swapaxes(0, 1)

    new = _with_answer(chart, old, model, lowest)
    new = new.replace(answer=_with_residual(chart, new, model, here, gradient, doubt))
    new = optax.tree.where(process.is_usable.any(), new.replace(region=region), old)
    new = new.replace(
        scatter=jnp.where(old.is_noisy, model.scatter(), 0),
        kernel=kernel,
        age=old.age + 1,
        idle=restarts.idle(old, model),
    )
    window = model.window
    usual = quantile(window.values, process.is_usable, tuning.SURPRISE)
    lows = values.min(0)
    surprises = jnp.where(jnp.isfinite(lows), lows - usual, 0)
    return _with_duel(_sampled(new, pairs, old.age, surprises))


def _with_answer(chart: Chart, old: Search, model: Model, lowest: Array) -> Search:
    average = old.average.including(model, lowest, old.age)
    value = model.warp.value(model.process.mean(model.local(average.point[None]))[0])
    answer = old.answer.replace(point=chart.point(average.point), value=value)
    is_sound = jnp.isfinite(answer.point).all() & jnp.isfinite(value)
    return old.replace(
        average=optax.tree.where(is_sound, average, old.average),
        answer=optax.tree.where(is_sound & old.is_noisy, answer, old.answer),
    )


def _with_residual(
    chart: Chart, new: Search, model: Model, z: Array, gradient: Array, doubt: Array
) -> Answer:
    """From the model's gradient at `z`, unless the answer is an earlier search's."""
    x, space = new.answer.point, chart.space.replace(scale=None)
    slope = model.warp.slope(model.process.mean(z[None])[0]) / model.radius
    to_user = model.region.whitening / chart.coordinates.derivative(x)[:, None]
    to_user = slope * to_user.astype(float)
    gradient = dot(to_user, gradient).astype(x.dtype)
    error = jnp.sqrt(abs(jnp.trace(dot(dot(to_user, doubt), to_user.T))))
    reach = tuning.FIRST_STEP * new.scale(chart).min()
    residual = space.descend(x, gradient, ratio(reach, safe_norm(gradient), 1))[1]
    is_near = new.is_noisy | (model.warp.least <= new.incumbent.value)
    error = jnp.where(is_near & jnp.isfinite(error), error, jnp.inf).astype(x.dtype)
    return new.answer.replace(residual=jnp.nan_to_num(residual), error=error)


def _sampled(new: Search, pairs: Array, age: Array, surprises: Array) -> Search:
    """A few pairs in a row share a ξ. Until noise is seen, some check the incumbent.

    A check has a new ξ, or else that of a pair whose values were surprisingly high,
    since most samples may well agree.
    """
    run = min(max(pairs.shape[-1] // 2, 1), tuning.MOST_PAIRS_A_SAMPLE)
    counts = age * new.batch + jnp.arange(new.batch, dtype=np.int32)
    samples, is_surprised = 1 + counts // run, ~new.is_noisy & (surprises.max() > 0)
    suspect = jnp.where(is_surprised, new.samples[jnp.argmax(surprises)], samples[0])
    is_due = ~new.is_noisy & (age >= new.next_check) & (counts[0] % run == 0)
    checked = jnp.where(is_due | is_surprised, new.incumbent.point, pairs[1, 0])
    return new.replace(
        pairs=pairs.at[1, 0].set(checked),
        samples=samples.at[0].set(suspect),
        next_check=jnp.where(is_due, tuning.CHECK_SPACING * (age + 1), new.next_check),
    )


def _with_duel(new: Search) -> Search:
    """Sets up a duel if one is due, and answers with the champion if that leads."""
    early, late = (-(-pairs // new.batch) for pairs in tuning.DUEL_SPACING)
    period = jnp.where(new.duels.has_gained, np.int32(late), np.int32(early))
    champion = new.duels.champion
    is_on = new.is_noisy & (new.age % period == 0)
    pair = jnp.stack([new.answer.point, champion.point])
    unsure = jnp.full_like(new.answer.error, jnp.inf)
    kept = Answer(champion.point, champion.value, new.answer.residual, unsure)
    return new.replace(
        pairs=new.pairs.at[:, 0].set(jnp.where(is_on, pair, new.pairs[:, 0])),
        duels=new.duels.replace(is_on=is_on),
        answer=optax.tree.where(new.duels.is_lost, kept, new.answer),
    )


def _info(old: Search, new: Search, values: Array) -> Info:
    answer, dtype = new.answer, new.pairs.dtype
    seen = jnp.append(values, old.incumbent.value)
    highest = jnp.where(jnp.isfinite(seen), seen, -jnp.inf).max()
    return Info(
        value=jnp.where(jnp.isfinite(values).any(), answer.value, jnp.nan).astype(
            dtype
        ),
        residual=answer.residual,
        error=answer.error,
        learning_rate=jnp.zeros((), dtype),
        smoothing=jnp.maximum(old.reach, jnp.finfo(dtype).tiny),
        batch_size=jnp.int32(old.batch),
        is_flat=highest == seen.min(),
    )
