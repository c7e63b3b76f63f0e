"""One iteration: probe around the centre, step, and choose the answer."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jzo._core.linalg import dot, norm, ratio, safe_norm
from jzo._estimator.oracle import Oracle
from jzo._solvers.search import tuning as shared
from jzo._solvers.sqp import noisy_step, tuning, widths
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.residual import residual_at
from jzo._solvers.sqp.restarts import cycled, is_blind, is_flat_and_broken, restarted
from jzo._solvers.sqp.state import SqpState
from jzo._solvers.sqp.stencil import Reading, read
from jzo._solvers.sqp.subproblem import output_units
from jzo._solvers.sqp.surface import Surface, lagrangian
from jzo._solvers.sqp.tracking import Pace
from jzo._solvers.state import Info


def advanced(oracle: Oracle, domain: Domain, old: SqpState) -> tuple[SqpState, Info]:
    plan, u = old.plan, domain.encode(old.centre)
    sizes = domain.sizes(u, old.guess)
    probe = _probe_width(domain, old, sizes)
    reading = read(oracle, domain, plan, old.centre, probe, old.batch_size)
    rounding = 8 * domain.eps * abs(reading.surface.level)
    is_noisy = old.is_noisy | (reading.deviation > rounding).any()
    is_doubtful = old.is_tracking & _may_hide_noise(domain, old, reading)
    new = old.replace(
        best=old.best.including(domain, reading, sizes),
        is_noisy=is_noisy,
        is_tracking=is_noisy | is_doubtful | (not plan.on_axes),
    )
    tracked = partial(_tracked, domain, old, new, reading)
    if plan.on_axes:
        trusted = partial(_trusted, domain, new, reading)
        new, surface, y = lax.cond(new.is_tracking, tracked, trusted)
    else:
        new, surface, y = tracked()
    is_stranded = jnp.isinf(old.best.excess) & (reading.count == 0)
    new = optax.tree.where(is_stranded, restarted(domain, new), new)

    derivative = domain.chart.coordinates.derivative(new.centre)
    new = new.replace(
        point=jnp.where(new.is_noisy, new.centre, new.best.point),
        scale=new.guess.astype(domain.dtype) * derivative,
        batch_size=_next_batch(new, _progress(old)),
    )
    # A later search says nothing about the best point of an earlier one.
    is_fresh = (
        is_noisy | (new.point != old.point).any() | (old.centre == new.point).all()
    )
    residual = residual_at(domain, old.centre, surface, y, sizes)
    new = new.replace(residual=jnp.where(is_fresh, residual, old.residual))
    return new, _info(domain, old, new, reading, surface, y, probe)


def _may_hide_noise(domain: Domain, state: SqpState, reading: Reading) -> Array:
    """The samples of a count or a chance often tie, and so do those of a shortfall."""
    outputs, slopes = reading.rows[:, 1:], reading.surface.slope[1:]
    is_discrete = ~(outputs % 1 > 0).any(0) | ~slopes.any(1)
    is_early = state.num_iters < tuning.DOUBTFUL_ITERS
    return is_early | (domain.limits.is_limited & is_discrete).any()


def _probe_width(domain: Domain, state: SqpState, sizes: Array) -> Array:
    plan, width = state.plan, state.width
    if not plan.on_axes:
        return width / (plan.frames * plan.frame) ** 0.5
    close = width * cycled(tuning.PROBE_SHARES, state.searches)
    is_wide = state.is_tracking | (state.num_iters == 0)
    return jnp.maximum(
        jnp.where(is_wide, width * state.tracker.probe, close), domain.eps**0.5 * sizes
    )


def _progress(state: SqpState) -> Array:
    """The share of the budget that is used once this iteration is done."""
    used = state.num_evals + 2 * state.batch_size, state.num_iters + 1
    limits = state.budget.max_evals, state.budget.max_iters
    shares = ratio(jnp.stack(used).astype(float), jnp.stack(limits).astype(float), 1)
    return jnp.minimum(shares.max(), 1)


def _next_batch(state: SqpState, progress: Array) -> Array:
    """Noisy outputs get more and more samples at the centre, as the end draws near."""
    plan, has_noisy_outputs = state.plan, (state.tracker.deviation[1:] > 0).any()
    extra = jnp.where(has_noisy_outputs, jnp.ceil(plan.extra * progress), 0)
    pairs = jnp.where(
        state.is_tracking, plan.usual + extra.astype(np.int32), plan.fewest
    )
    return pairs.astype(np.int32)


def _trusted(
    domain: Domain, state: SqpState, reading: Reading
) -> tuple[SqpState, Surface, Array]:
    assert state.trust_region is not None
    u, budget = domain.encode(state.centre), state.budget
    region, width = state.trust_region.judged(domain, u, reading, state.width)
    surface, sizes = region.surface, domain.sizes(region.base, state.guess)
    effects, outputs = surface.slope[1:] * sizes[None], surface.level[1:]
    units = output_units(outputs, effects)
    is_broken = (abs(domain.limits.gaps(outputs, units)) > 4 * domain.eps * units).any()
    affordable = (budget.max_evals - state.num_evals) // (2 * state.plan.fewest)
    left = jnp.minimum(affordable, budget.max_iters - state.num_iters) - 1
    is_closing = is_broken & (left <= tuning.CLOSING_ITERS)
    region = region.proposing(domain, width, jnp.where(is_closing, 0.0, 1.0))

    d = region.step.d
    is_over = (abs(d) <= 4 * domain.eps * sizes).all() | (region.age == 0)
    is_over |= ~is_broken & ~(region.promise > region.rounding(domain))
    new = state.replace(
        trust_region=region, width=width, centre=domain.point(region.base + d)
    )
    is_lost = is_blind(domain, surface, surface, width, reading.deviation) & (
        region.age > 0
    )
    uphill = jnp.where(is_lost, jnp.sign(surface.slope[0]), 0)
    new = optax.tree.where(is_over | is_lost, restarted(domain, new, uphill), new)
    return new, surface, region.step.multipliers


def _tracked(
    domain: Domain, old: SqpState, state: SqpState, reading: Reading
) -> tuple[SqpState, Surface, Array]:
    plan, u = state.plan, domain.encode(state.centre)
    share = 1 if plan.on_axes else min(plan.frames * plan.frame / len(u), 1)
    pace = Pace(_progress(state), share)
    # What a search made of noise before it was seen is not to be trusted.
    is_news = ~old.is_tracking
    width = jnp.where(is_news, state.guess, state.width)
    tracker = state.tracker.replace(
        position=jnp.where(
            is_news | (state.tracker.age == 0), u, state.tracker.position
        )
    )
    known = tracker.including(u, reading)
    sizes = domain.sizes(u, state.guess)
    widest = jnp.minimum(
        tuning.WIDEST * sizes, shared.RANGE_SHARE * domain.capped(2 * sizes)
    )
    slope = jnp.where(
        reading.is_measured[None], reading.surface.slope, known.surface.slope
    )
    new = noisy_step.stepped(
        known, domain, reading.surface.replace(slope=slope), width, pace
    )
    is_lost = is_blind(domain, known.surface, reading.surface, width, known.deviation)
    is_sighted = ~is_flat_and_broken(domain, reading.surface, width)
    new = new.replace(
        refuge=jnp.where(is_sighted, u, known.refuge),
        has_refuge=is_sighted | known.has_refuge,
    )
    new = optax.tree.where(is_lost, known.towards_refuge(), new)
    new, resized = widths.resized(new, domain, width, widest, pace)
    resized = jnp.where(reading.has_failure, 0.8 * jnp.minimum(width, resized), resized)

    is_sound = (reading.count > 0) & jnp.isfinite(new.position + resized).all()
    is_sound &= ~tracker.is_surprised(domain, u, reading, width)
    back = tracker.moved_to((tracker.position + tracker.anchor) / 2)
    tracker, width = optax.tree.where(is_sound, (new, resized), (back, 0.7 * width))
    width = jnp.maximum(width, jnp.where(domain.is_whole, 1, 16 * domain.eps * sizes))
    target = jnp.clip(tracker.position, domain.lower, domain.upper)
    tracker = tracker.replace(position=target)
    if domain.has_whole:
        is_late = is_sound & ~is_lost & (pace.progress > 1 - tuning.ROUNDED_SHARE)
        whole = partial(noisy_step.whole_point, tracker, domain, width, pace)
        target = lax.cond(is_late, whole, lambda: target)
    state = state.replace(tracker=tracker, width=width, centre=domain.point(target))
    fresh = restarted(domain, state, jnp.sign(known.surface.slope[0]))
    state = optax.tree.where(is_sound & is_lost & ~known.has_refuge, fresh, state)
    return state, tracker.surface, tracker.multipliers


def _info(
    domain: Domain,
    old: SqpState,
    new: SqpState,
    reading: Reading,
    surface: Surface,
    y: Array,
    probe: Array,
) -> Info:
    tracker, derivative = new.tracker, domain.chart.coordinates.derivative(old.centre)
    spread = lagrangian(tracker.slope_spread, abs(y)) / derivative.astype(float)
    error = jnp.where(new.is_tracking, norm(spread) / jnp.sqrt(tracker.memory), 0)
    is_answer = new.is_noisy | (new.best.excess == 0)
    moved = domain.encode(new.centre) - tracker.anchor
    expected = surface.level[0] + dot(surface.slope[0], moved)
    value = jnp.where(new.is_noisy, expected, new.best.row[0])
    rows = reading.rows
    return Info(
        value=jnp.where(jnp.isfinite(rows).any(), value, jnp.nan),
        residual=new.residual,
        error=jnp.where(is_answer & (reading.count > 0), error, jnp.inf),
        learning_rate=0.0,
        smoothing=safe_norm(probe / new.guess),
        batch_size=old.batch_size,
        is_flat=(jnp.nanmax(rows, 0) == jnp.nanmin(rows, 0)).all(),
    )
