"""Takes in an iteration's evaluations.

The controller is the only owner of calibration, the noise, the incumbent, the choice of
method and restarts. `request.py` is its ask, this file its tell, and `succession.py`
decides what comes next.
"""

import functools

import numpy as np
from jax import Array

from jzo._core.arrays import (
    choose,
    select,
    switch,
    typed_like,
    update_if,
    with_rows,
    xp,
)
from jzo._core.linalg import median, norm, ratio, safe_norm
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default import succession
from jzo._solvers.default.incumbent import Incumbent, first_incumbent
from jzo._solvers.default.methods.protocol import Context, Values
from jzo._solvers.default.request import Request, chart_for, size_of, uses_trials
from jzo._solvers.default.state import (
    CALIBRATION,
    MODEL,
    TWO_POINT,
    DefaultState,
    Search,
)
from jzo._solvers.state import Info

PROVEN_GAIN = 20.0  # a gain from before noise showed stands if it is this times that
SATURATION = 1e3  # residuals that have levelled off count as this much steeper
PENALTY = 0.3  # for leaving a set that is no box, as a share of the probes' spread
ABANDON = 1e-3  # a search ends if its probes span this share of its lag


def follow(space: ScaledSpace, state: DefaultState) -> DefaultState:
    """Moves the search along if the caller has changed x, as an optax chain may."""
    shift, search = state.point - state.last_good, state.search
    rounding = xp.finfo(shift.dtype).eps ** 0.5 * (abs(state.point) + state.scale)
    has_moved = (abs(shift) > rounding).any() & (search.phase != CALIBRATION)

    def moved() -> tuple:
        chart, region = chart_for(space, state), search.region
        both = chart.decode(xp.stack([region.centre, region.candidate]))
        unknown = with_rows(state.incumbent.row, 0, np.inf)
        return *chart.encode(both + shift), first_incumbent(state.point, unknown)

    old = search.region.centre, search.region.candidate, state.incumbent
    centre, candidate, incumbent = update_if(has_moved, moved, old)
    region = search.region.replace(centre=centre, candidate=candidate)
    return state.replace(incumbent=incumbent, search=search.replace(region=region))


def tell(
    space: ScaledSpace, old: DefaultState, request: Request, rows: Array
) -> tuple[DefaultState, Info]:
    """`rows` has a row for each point of the request."""
    rows, context = _completed(request, rows), request.context
    merits, outputs = context.goal.merits(rows, old.search.outputs, context.is_noisy)
    spread = _spread(merits, request.samples)
    state = _record(old, request, rows)
    state = _test_for_noise(state, request, rows, spread)
    state = _update_incumbent(state, request, rows)

    search = state.search
    context = context._replace(
        trials=state.trials, is_gaining=search.is_gaining, outputs=outputs
    )
    phases = [functools.partial(_calibrate, search, request, context, rows)] + [
        functools.partial(_step, state, index, request, context, merits, spread)
        for index in range(len(search.methods))
    ]
    search, is_done = switch(search.phase, phases, like=(search, search.is_gaining))
    state = state.replace(search=search.replace(age=search.age + 1))
    has_failed = xp.isinf(rows[:, 1:, 0]).all()
    state = succession.advance(space, state, context, is_done, has_failed)
    state = typed_like(_with_answer(space, state), old)
    return state, _info(old, state, request, rows)


def _completed(request: Request, rows: Array) -> Array:
    """With the rows that were known, and a failure for each point that was not used."""
    goal = request.context.goal
    rows = rows[..., : goal.columns]
    if request.recall is not None:
        known, source = request.recall
        flat = xp.where(
            request.is_wanted.reshape(-1, 1), rows.reshape(known.shape), known
        )
        rows = flat[source].reshape(rows.shape)
    return goal.cleaned(xp.where(request.is_used[..., None], rows, np.nan))


def _spread(merits: Array, samples: Array) -> Array:
    """The median rise of a pair above the least value under the same sample."""
    merits, is_shared = merits[:, 1:65], samples[1:65] == samples[1]
    least = xp.where(
        is_shared, xp.where(is_shared, merits, np.inf).min(), merits.min(0)
    )
    rises = merits.max(0) - least
    return median(rises, xp.isfinite(rises).astype(rises.dtype))


def _record(state: DefaultState, request: Request, rows: Array) -> DefaultState:
    search, trials = state.search, state.trials
    state = state.replace(next_sample=state.next_sample + request.num_samples)
    if trials is None:
        return state
    is_new = (request.is_wanted & request.is_used).ravel()
    # A restart's model must have its origin, though that may have been known.
    is_first = (search.phase == CALIBRATION) & (search.age == 0)
    is_kept = is_new | (is_first & (xp.arange(len(is_new)) == 0))
    columns = (one.reshape(len(is_new), -1) for one in (request.points, rows))
    new = *columns, xp.tile(request.samples, 2), request.replicas, is_kept
    is_fruitful = is_new.any() & (request.points != state.incumbent.point).any()
    return state.replace(
        trials=update_if(uses_trials(state), lambda: trials.update(*new), trials),
        search=search.replace(fruitless=xp.where(is_fruitful, 0, search.fruitless + 1)),
    )


def _test_for_noise(
    state: DefaultState, request: Request, rows: Array, spread: Array
) -> DefaultState:
    """By the check pair. When noise first matters, a lucky incumbent is dropped."""
    search, incumbent, check = state.search, state.incumbent, request.check
    gap = abs(rows[0, 0, 0] - rows[1, 0, 0])
    noise = choose(check.is_twins, lambda: search.noise.twin(gap), lambda: search.noise)

    def watched() -> tuple:
        side, start = xp.where(check.is_repeat, 1, 0), search.start
        point, row = request.points[side, 0], rows[side, 0]
        is_start, is_best = (
            (point == start.point).all(),
            (point == incumbent.point).all(),
        )
        is_known = is_start & xp.isfinite(start.value)
        earlier = xp.where(is_known, start.row, incumbent.row)
        is_repeat = (is_known | is_best) & request.is_wanted[side, 0]
        is_repeat = is_repeat & xp.isfinite(earlier[0] + row[0])
        repeated = earlier, row, float(xp.finfo(point.dtype).eps), state.num_evals
        new = choose(is_repeat, lambda: noise.repeat(*repeated), lambda: noise)
        new = new.watch(rows[:, 1:, 0], request.samples[1:], incumbent.value, spread)
        start = select(is_start & ~is_known, start.replace(row=row), start)
        kept = select(is_repeat & is_best, incumbent.replace(row=row), incumbent)
        gain = start.value - xp.maximum(earlier[0], row[0])
        is_lucky = new.matters & (gain <= PROVEN_GAIN * new.size)
        if search.outputs is not None:  # outside the limits, the start is no refuge
            breach = request.context.goal.violation(start.row, search.outputs)
            is_lucky = is_lucky & (breach == 0)
        return new, start, select(is_lucky, start, kept)

    unchanged = noise, search.start, incumbent
    noise, start, incumbent = choose(noise.matters, lambda: unchanged, watched)
    search = search.replace(noise=noise, start=start)
    return state.replace(incumbent=incumbent, search=search)


def _update_incumbent(
    state: DefaultState, request: Request, rows: Array
) -> DefaultState:
    """Without noise one value decides. With it, only paired comparisons do."""
    search, old, goal = state.search, state.incumbent, request.context.goal

    def by_value() -> tuple[Incumbent, Array]:
        is_inside = request.is_inside.reshape(-1, 1)
        table = xp.where(is_inside, rows.reshape(len(is_inside), -1), np.inf)
        best = goal.best(xp.concatenate([old.row[None], table]), search.outputs) - 1
        point = request.point(*xp.divmod(xp.maximum(best, 0), rows.shape[1]))
        return select(best >= 0, first_incumbent(point, table[best]), old), best >= 0

    def by_comparison() -> tuple[Incumbent, Array]:
        compared = functools.partial(old.compare, request.points[0, 0], *rows[:, 0])
        new = choose(request.check.is_comparison, compared, lambda: old)
        return new, new.lag <= 0

    is_noisy = search.noise.matters & xp.isfinite(old.value)
    incumbent, is_gaining = choose(is_noisy, by_comparison, by_value)
    # Meeting a limit is progress too, though it need not show in the incumbent.
    search = search.replace(is_gaining=is_gaining | (not goal.is_plain))
    return state.replace(incumbent=incumbent, search=search)


def _calibrate(
    search: Search, request: Request, context: Context, rows: Array
) -> tuple[Search, Array]:
    goal, noise, outputs = context.goal, search.noise, search.outputs
    centre = xp.where(xp.isfinite(rows[0, 0, 0]), rows[0, 0], rows[1, 0])
    centre = xp.where(request.is_used[0, 0], centre, search.calibration.centre)
    changes = rows[:, 1:] - centre
    rises, size, floor = changes[..., 0], abs(centre[0]), noise.unshared
    is_finite = xp.isfinite(rises)
    if goal.num_residuals:  # Marquardt's scaling, by the change in the residuals
        plus, minus = goal.residuals(changes)
        turn = xp.where((plus * minus).sum(-1) < 0, -1, 1)
        rises, size = xp.stack([norm(plus), turn * norm(minus)]), xp.sqrt(size)
        if request.offsets is None:
            # Alike on both sides of a start that is not 0, as far from a narrow peak.
            is_placed = (request.points[0, 1:] != search.origin) & (search.origin != 0)
            is_saturated = is_placed.any(1) & (norm(plus - minus) < 0.1 * norm(plus))
            steeper = SATURATION * np.array([[1], [-1]])
            rises = xp.where(is_saturated & ~noise.is_seen, steeper * rises, rises)
        floor = ratio(floor, 2 * size) * goal.num_residuals**0.5
    size = xp.where(xp.isfinite(size), size, 0)
    is_noisy = noise.is_seen | (floor > 100 * float(np.finfo(np.float32).eps) * size)
    calibration, width, is_done = search.calibration.replace(centre=centre).update(
        context.plan,
        context.chart,
        xp.where(is_finite, rises, np.inf),
        floor + _precision(centre[0]) * size,
        is_noisy,
    )
    if outputs is not None:
        # The milder side of a pair, unless the set has cut that one short.
        sizes = xp.where(is_finite[..., None], abs(goal.without_residuals(changes)), 0)
        sizes = xp.where(sizes.min(0) > 0, sizes.min(0), sizes.max(0))
        outputs = outputs.replace(unit=xp.maximum(outputs.unit, sizes.max(0)))
    region = search.region.replace(centre=search.region.centre * search.width / width)
    new = {"calibration": calibration, "width": width, "outputs": outputs}
    return search.replace(region=region, **new), is_done


def _precision(values: Array) -> Array:
    """That of their type, unless they fit in float32 and so were computed in it."""
    narrow, own = (float(np.finfo(one).eps) for one in (np.float32, values.dtype))
    return xp.where((values.astype(np.float32) == values).all(), narrow, own)


def _step(
    state: DefaultState,
    index: int,
    request: Request,
    context: Context,
    merits: Array,
    spread: Array,
) -> tuple[Search, Array]:
    """Tells a method its values, and says whether it is done."""
    search, region, pairs = state.search, state.search.region, context.plan.pairs
    n, is_noisy = len(region.centre), context.is_noisy
    is_comparable = ~is_noisy & context.goal.is_plain
    lag = xp.where(is_comparable, merits[:, 1:].min() - state.incumbent.value, 0)
    if request.excess is not None:
        merits = merits + PENALTY * spread / n**0.5 * request.excess
    centre, probes = merits[0, 0], merits[:, 1 : pairs + 1]
    has_centre = (request.samples[1 : pairs + 1] == request.samples[0]) | ~is_noisy
    has_centre = has_centre & ~request.check.is_comparison & xp.isfinite(centre)
    centre = xp.where(xp.isfinite(centre), centre, probes.min())
    step = search.methods[index].tell(
        context, region, Values(probes[0], probes[1], centre, has_centre)
    )

    # The probes differ only by rounding, or by too little to catch the incumbent.
    span = xp.where(xp.isfinite(probes), probes, -np.inf).max() - probes.min()
    least = xp.maximum(4 * _precision(probes) * abs(probes.min()), ABANDON * lag)
    eps = xp.finfo(context.chart.dtype).eps
    is_tiny = (region.spread <= eps * (abs(region.centre) + eps)).all()
    is_idle = (((span >= 0) & (span <= least)) | is_tiny) & (search.phase != MODEL)
    idle = xp.where(is_idle | (search.fruitless > 0), search.idle + 1, 0)
    patience = (2 * max(n / pairs, 1) + 1) * xp.where(is_noisy, 4, 1)

    # The test of `tol` is about the answer, which an earlier search may have found.
    gradient = step.gradient / context.chart.derivative(state.point)
    residual = search.residual.update(gradient, step.region.mass)
    is_exact = (search.phase == MODEL) & ~search.noise.is_seen  # no sampling error
    residual = residual.replace(deviation=xp.where(is_exact, 0, residual.deviation))
    is_near = (lag <= spread) | ((search.phase == MODEL) & (state.restarts == 0))
    search = search.replace(
        methods=(*search.methods[:index], step.method, *search.methods[index + 1 :]),
        region=step.region,
        outputs=step.outputs,
        residual=select(is_near, residual, search.residual.outdated()),
        idle=idle,
    )
    return search, step.method.is_done | (idle > patience)


def _answers_with_candidate(state: DefaultState) -> Array:
    """Under noise it does, unless the comparisons speak against that."""
    search, incumbent = state.search, state.incumbent
    is_doubted = (incumbent.gain == 0) & (incumbent.count > 3) & (incumbent.lag > 0)
    # Two-point descent finds the mean, while calm comparisons have missed its outliers.
    may_mislead = search.region.has_outliers & (incumbent.deviation < incumbent.lag)
    is_behind = (incumbent.is_clearly_better | is_doubted) & ~may_mislead
    is_behind = xp.where(search.phase == TWO_POINT, is_behind, incumbent.is_safer)
    return search.noise.matters & ~is_behind & (search.phase != CALIBRATION)


def _with_answer(space: ScaledSpace, state: DefaultState) -> DefaultState:
    def candidate() -> Array:
        x = chart_for(space, state).point(state.search.region.candidate)
        return xp.where(xp.isfinite(x).all(), x, state.incumbent.point)

    point = choose(
        _answers_with_candidate(state), candidate, lambda: state.incumbent.point
    )
    count, replicas = size_of(state)
    batch = xp.asarray((count + 1) // 2 * replicas, np.int32)
    return state.replace(point=point, batch_size=batch)


def _info(old: DefaultState, new: DefaultState, request: Request, rows: Array) -> Info:
    search, incumbent, goal = new.search, new.incumbent, request.context.goal
    values, is_noisy = rows[..., 0], search.noise.matters
    is_finite, lowest = xp.isfinite(values), values.min()
    value = incumbent.value + xp.where(_answers_with_candidate(new), incumbent.lag, 0)
    residual = safe_norm(search.residual.gradient)
    if not goal.is_plain:  # with noise there are no comparisons, so the probes stand in
        mean = ratio(xp.where(is_finite, values, 0).sum(), is_finite.sum(), value)
        value = xp.where(is_noisy, mean, value)
    if search.outputs is not None:  # a run that breaks a limit has not converged
        violation = goal.violation(incumbent.row, search.outputs)
        residual = residual + xp.where(is_noisy, 0, violation * search.outputs.unit[0])
    is_blind = xp.isinf(lowest) & request.is_wanted.any()
    moved = safe_norm(search.region.centre - old.search.region.centre)
    rate = ratio(moved, safe_norm(search.residual.gradient * new.scale))
    reach = xp.where(old.search.phase == CALIBRATION, 1, old.search.region.reach)
    return Info(
        value=xp.where(is_blind, np.nan, xp.where(xp.isfinite(value), value, lowest)),
        residual=residual,
        error=search.residual.error,
        learning_rate=xp.where(xp.isfinite(rate), rate, 0),
        smoothing=xp.fmax(reach, xp.finfo(new.point.dtype).tiny),
        batch_size=old.batch_size,
        is_flat=xp.where(is_finite, values, -np.inf)[:, 1:].max()
        <= values[:, 1:].min(),
    )
