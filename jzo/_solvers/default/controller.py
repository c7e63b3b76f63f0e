"""The only owner of calibration, noise, the incumbent, the choice of method and restarts.

A search calibrates the widths, and then hands one region from method to method:

    the model, while the budget allows it and it predicts well
    the evolution strategy, while F has no noise or the samples agree
    two-point descent, for the rest of a noisy run

A search without noise that has converged starts again from the incumbent.
"""

import numpy as np
from jax import Array

from jzo._core.arrays import select, switch, typed_like, update_if, with_rows, xp
from jzo._core.linalg import median, norm, ratio, safe_norm
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.calibration import RANGE_SHARE, first_calibration
from jzo._solvers.default.chart import chart_of
from jzo._solvers.default.goal import goal_of
from jzo._solvers.default.incumbent import first_incumbent
from jzo._solvers.default.methods.evolution import EvolutionStrategy
from jzo._solvers.default.methods.protocol import Context, Values
from jzo._solvers.default.methods.trust_region import TrustRegion
from jzo._solvers.default.methods.two_point import TwoPointDescent
from jzo._solvers.default.noise import no_noise
from jzo._solvers.default.region import Frame, round_region
from jzo._solvers.default.request import (
    Request,
    chart_for,
    context_of,
    iterations_left,
    size_of,
)
from jzo._solvers.default.state import (
    CALIBRATION,
    EVOLUTION,
    MODEL,
    SEARCH_VERSION,
    TWO_POINT,
    DefaultState,
    Residual,
    Search,
)
from jzo._solvers.state import Info

METHODS = EvolutionStrategy, TwoPointDescent, TrustRegion  # in the order of the phases

RESTART_RADII = 1.0, 1.0, 3.0, 1.0, 10.0  # of successive searches, in a cycle
MODEL_REACH = 0.7  # the length of the model's first probes, in widths
FEW_SWEEPS = 12  # with a budget for fewer gradients, the first probes are shorter
ABANDON = 1e-3  # a search ends if its probes span this share of its lag
PENALTY = 0.3  # for leaving a set that is no box, as a share of the probes' spread
EVOLUTION_SHARE = 0.6  # of a noisy run, after which two-point descent takes over,
FIRST_STALL = 12
STALL = 30  # or after this many comparisons with no winner
PROVEN_GAIN = 20.0  # a gain from before noise showed stands if it is this times that
TWO_POINT_RADIUS = 1.5
LARGE = TWO_POINT


def first_search(space: ScaledSpace, state: DefaultState) -> Search:
    """From the incumbent. `state` need not have a search yet."""
    x, plan = state.incumbent.point, state._plan
    goal, zero, count = goal_of(space), xp.zeros(()), xp.zeros((), np.int32)
    chart = chart_of(space, x, xp.ones(len(x)))
    calibration = first_calibration(plan, chart, x, goal.columns)
    search = Search(
        version=count + SEARCH_VERSION,
        phase=count + CALIBRATION,
        origin=x,
        width=calibration.guess,
        calibration=calibration,
        region=round_region(chart.encode(x) / calibration.guess, 1),
        methods=(),
        start=state.incumbent,
        noise=no_noise(),
        outputs=goal.first_outputs(),
        residual=Residual(xp.zeros(len(x)), zero, zero),
        is_gaining=xp.array(False),
        age=count,
        idle=count,
        fruitless=count,
        first_trial=count,
    )
    context = context_of(space, state.replace(search=search), Frame(zero))
    kinds = METHODS if plan.model_pairs else METHODS[:-1]
    return search.replace(
        methods=tuple(one.init(context, search.region) for one in kinds)
    )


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
    """Takes in the table of the request's rows."""
    goal, search = request.context.goal, old.search
    rows = _completed(request, rows)
    merits, outputs = goal.merits(rows, search.outputs, search.noise.matters)
    spread = _spread(merits, request)
    state = _record(old, request, rows)
    state = _test_for_noise(state, request, rows, spread)
    state = _update_incumbent(state, request, rows)

    context = request.context._replace(
        trials=state.trials, is_gaining=state.search.is_gaining, outputs=outputs
    )
    before = state.search
    steps = [lambda: _calibrate(state, request, context, rows)]
    steps += [
        lambda index=index: _step(state, index, request, context, rows, merits, spread)
        for index in range(len(before.methods))
    ]
    typed = [
        lambda step=step: typed_like(step(), (before, before.is_gaining))
        for step in steps
    ]
    search, is_done = switch(before.phase, typed)
    state = state.replace(search=search.replace(age=search.age + 1))
    state = _choose_what_follows(space, old, state, request, rows, is_done)
    state = typed_like(_answer(space, state), old)
    return state, _info(old, state, request, rows)


def _completed(request: Request, rows: Array) -> Array:
    """With the rows that were known, and a failure for each point that was not used."""
    rows = rows[..., : request.context.goal.columns]
    if request.known is not None:
        flat = rows.reshape(request.known.shape)
        flat = xp.where(request.is_wanted.reshape(-1, 1), flat, request.known)
        rows = flat[request.twin].reshape(rows.shape)
    is_sound = request.is_used & request.is_finite
    return request.context.goal.cleaned(xp.where(is_sound[..., None], rows, np.nan))


def _spread(merits: Array, request: Request) -> Array:
    """The median rise of a pair above the least value under the same sample."""
    merits, samples = merits[:, 1:], request.samples[1:]
    least = xp.where(samples == samples[0], merits, np.inf).min()
    rises = merits.max(0) - xp.where(samples == samples[0], least, merits.min(0))
    rises = rises[:64]
    return median(rises, xp.isfinite(rises).astype(rises.dtype))


def _record(state: DefaultState, request: Request, rows: Array) -> DefaultState:
    state = state.replace(next_sample=state.next_sample + request.used_samples)
    if state.trials is None:
        return state
    search, is_new = state.search, (request.is_wanted & request.is_finite).ravel()
    is_read = (search.phase == CALIBRATION) | (search.phase == MODEL)
    if xp.is_numpy and not is_read and state.layout.is_whole is None:
        return state
    # A restart's model must have its origin, though that was known.
    is_origin = (
        (search.phase == CALIBRATION)
        & (search.age == 0)
        & (xp.arange(is_new.size) == 0)
    )
    trials = state.trials.update(
        request.points.reshape(is_new.size, -1),
        rows.reshape(is_new.size, -1),
        xp.tile(request.samples, 2),
        request.replicas,
        is_new | is_origin,
    )
    fruitless = xp.where(
        is_new.any() | (state.layout.is_whole is None), 0, search.fruitless + 1
    )
    return state.replace(trials=trials, search=search.replace(fruitless=fruitless))


def _test_for_noise(
    state: DefaultState, request: Request, rows: Array, spread: Array
) -> DefaultState:
    """By the check pair. When noise first matters, a lucky incumbent is dropped."""
    search, incumbent, check = state.search, state.incumbent, request.check
    noise, start, old = search.noise, search.start, search.noise
    noise = select(
        check.is_twins, noise.twin(abs(rows[0, 0, 0] - rows[1, 0, 0])), noise
    )
    if xp.is_numpy and old.matters:
        return state.replace(search=search.replace(noise=noise))

    side = xp.where(check.is_repeat, 1, 0)
    point, row = request.points[side, 0], rows[side, 0]
    is_start, is_incumbent = (
        (point == start.point).all(),
        (point == incumbent.point).all(),
    )
    earlier = xp.where(is_start & xp.isfinite(start.value), start.row, incumbent.row)
    is_repeat = (is_start & xp.isfinite(start.value)) | is_incumbent
    is_repeat = (
        is_repeat & request.is_wanted[side, 0] & xp.isfinite(earlier[0] + row[0])
    )
    eps = float(xp.finfo(point.dtype).eps)
    noise = select(is_repeat, noise.repeat(earlier, row, eps, state.num_evals), noise)
    noise = noise.watch(rows[:, 1:, 0], request.samples[1:], incumbent.value, spread)
    start = select(is_start & xp.isinf(start.value), start.replace(row=row), start)
    incumbent = select(
        is_repeat & is_incumbent & ~old.matters, incumbent.replace(row=row), incumbent
    )

    gain = start.value - xp.maximum(earlier[0], row[0])
    is_lucky = noise.matters & ~old.matters & (gain <= PROVEN_GAIN * noise.size)
    search = search.replace(noise=noise, start=start)
    return state.replace(incumbent=select(is_lucky, start, incumbent), search=search)


def _update_incumbent(
    state: DefaultState, request: Request, rows: Array
) -> DefaultState:
    """Without noise one value decides. With it, only paired comparisons do."""
    search, old, goal = state.search, state.incumbent, request.context.goal
    is_noisy = search.noise.matters & xp.isfinite(old.value)

    def by_value():
        is_inside = request.is_inside.ravel()[:, None]
        table = xp.where(is_inside, rows.reshape(is_inside.size, -1), np.inf)
        best = goal.best(xp.concatenate([old.row[None], table]), search.outputs) - 1
        side, index = xp.divmod(xp.maximum(best, 0), rows.shape[1])
        point = request.points[side, xp.minimum(index, request.points.shape[1] - 1)]
        if request.offsets is not None:
            offset = request.offsets.rows(xp.maximum(index - 1, 0)[None]).vectors()[0]
            probe = request.centre + xp.where(side == 0, offset, -offset)
            point = xp.where(index == 0, point, probe)
        return select(best >= 0, first_incumbent(point, table[best]), old), best >= 0

    def by_comparison():
        new = old.compare(request.points[0, 0], rows[0, 0], rows[1, 0])
        new = select(request.check.is_comparison, new, old)
        return new, new.lag <= 0

    if xp.is_numpy:
        incumbent, is_gaining = by_comparison() if is_noisy else by_value()
    else:
        incumbent, is_gaining = select(is_noisy, by_comparison(), by_value())
    is_gaining = is_gaining | (not goal.is_plain)
    return state.replace(
        incumbent=incumbent, search=search.replace(is_gaining=is_gaining)
    )


def _calibrate(
    state: DefaultState, request: Request, context: Context, rows: Array
) -> tuple[Search, Array]:
    search, goal, noise = state.search, context.goal, state.search.noise
    centre = xp.where(xp.isfinite(rows[0, 0, 0]), rows[0, 0], rows[1, 0])
    centre = xp.where(request.is_used[0, 0], centre, search.calibration.centre)
    probes, size = rows[:, 1:], abs(centre[0])
    rises, doubt = probes[..., 0] - centre[0], noise.unshared
    if goal.num_residuals:  # Marquardt's scaling, by the change in the residuals
        changes = goal.residuals(probes - centre)
        signs = xp.stack(
            [xp.ones(len(changes[0])), xp.sign((changes[0] * changes[1]).sum(-1))]
        )
        rises = xp.where(
            xp.isfinite(rises), xp.where(signs == 0, 1, signs) * norm(changes), np.inf
        )
        size = xp.sqrt(size)
        doubt = ratio(doubt, 2 * size) * goal.num_residuals**0.5
    rises = xp.where(xp.isfinite(rises), rises, np.inf)
    rounding = xp.where(xp.isfinite(size), _precision(centre[0]) * size, 0)
    is_noisy = noise.is_seen | (doubt > 100 * float(np.finfo(np.float32).eps) * size)
    calibration, width, is_done = search.calibration.replace(centre=centre).update(
        context.plan, context.chart, rises, doubt + rounding, is_noisy
    )
    outputs = search.outputs
    if outputs is not None:
        changes = abs(goal.without_residuals(probes - centre))
        changes = xp.where(xp.isfinite(changes).all(-1, keepdims=True), changes, 0)
        outputs = outputs.replace(unit=xp.maximum(outputs.unit, changes.min(0).max(0)))
    region = search.region.replace(centre=search.region.centre * search.width / width)
    return search.replace(
        calibration=calibration, width=width, region=region, outputs=outputs
    ), is_done


def _precision(values: Array) -> Array:
    """That of their type, unless they fit in float32 and so were computed in it."""
    is_narrow = (values.astype(np.float32) == values).all()
    return xp.where(
        is_narrow, float(np.finfo(np.float32).eps), float(xp.finfo(values.dtype).eps)
    )


def _step(
    state: DefaultState,
    index: int,
    request: Request,
    context: Context,
    rows: Array,
    merits: Array,
    spread: Array,
) -> tuple[Search, Array]:
    """Tells a method its values, and says whether it is done."""
    search, region, pairs = state.search, state.search.region, context.plan.pairs
    if request.excess is not None:
        merits = merits + PENALTY * spread / len(region.centre) ** 0.5 * request.excess
    has_centre = (request.samples[1:] == request.samples[0]) | ~context.is_noisy
    has_centre = has_centre | (request.offsets is not None)
    has_centre = has_centre & ~request.check.is_comparison & xp.isfinite(merits[0, 0])
    plus, minus = merits[:, 1 : pairs + 1]
    centre = xp.where(xp.isfinite(merits[0, 0]), merits[0, 0], merits.min())
    values = Values(plus, minus, centre, has_centre[:pairs])
    step = search.methods[index].tell(context, region, values)

    # The probes differ only by rounding, or by too little to catch the incumbent.
    probes = merits[:, 1 : pairs + 1]
    span = xp.where(xp.isfinite(probes), probes, -np.inf).max() - probes.min()
    lag = rows[:, 1:, 0].min() - state.incumbent.value
    lag = xp.where(context.is_noisy | (context.goal.limits is not None), 0, lag)
    is_flat = span <= xp.maximum(
        4 * _precision(probes) * abs(probes.min()), ABANDON * lag
    )
    eps = xp.finfo(context.chart.dtype).eps
    is_idle = (is_flat & (span >= 0)) | (
        region.spread <= eps * (abs(region.centre) + eps)
    ).all()
    is_idle = (is_idle | (search.fruitless > 0)) & (search.phase != MODEL)
    idle = xp.where(is_idle, search.idle + 1, 0)
    patience = (2 * max(len(region.centre) / pairs, 1) + 1) * xp.where(
        context.is_noisy, 4, 1
    )

    gradient = step.gradient / context.chart.derivative(state.point)
    residual = search.residual.update(gradient, step.region.mass)
    is_near = (lag <= spread) | ((search.phase == MODEL) & (state.restarts == 0))
    residual = select(
        is_near, residual, search.residual.replace(mass=0 * residual.mass)
    )
    methods = (*search.methods[:index], step.method, *search.methods[index + 1 :])
    return search.replace(
        methods=methods,
        region=step.region,
        outputs=step.outputs,
        residual=residual,
        idle=idle,
    ), step.method.is_done | (idle > patience)


def _choose_what_follows(
    space: ScaledSpace,
    old: DefaultState,
    state: DefaultState,
    request: Request,
    rows: Array,
    is_done: Array,
) -> DefaultState:
    search, plan, incumbent = state.search, state._plan, state.incumbent
    context, phase = request.context, search.phase
    is_noisy, is_plain = search.noise.matters, context.goal.is_plain
    is_calibrating, is_modelling = phase == CALIBRATION, phase == MODEL

    # Noisy residuals and limits are the model's alone, as it averages more and more.
    has_share = (state.num_evals < plan.model_evals) | plan.is_model_only
    may_model = (has_share | (is_noisy & (not is_plain))) & (plan.model_pairs > 0)
    is_short = state.budget.max_evals <= plan.model_evals
    is_late = (context.progress >= EVOLUTION_SHARE) | (
        incumbent.count >= xp.where(incumbent.gain > 0, STALL, FIRST_STALL)
    )
    is_late = is_late | (is_done & ~is_calibrating) | (phase == TWO_POINT)
    is_rare = search.noise.is_rare & is_plain & (not plan.is_model_only)
    may_model = may_model & ~is_rare
    needs_means = is_noisy & (is_rare | is_late | (not is_plain))
    sampling = xp.where(
        needs_means, TWO_POINT, EVOLUTION if search.region.metric is not None else LARGE
    )
    is_open = is_calibrating | (is_modelling & ~is_done)
    following = xp.where(may_model & is_open, MODEL, sampling)
    following = xp.where(is_calibrating & ~is_done, CALIBRATION, following)

    stays_with_model = may_model & (is_short | plan.is_model_only | (not is_plain))
    is_over = is_done & ~is_calibrating & (~is_modelling | stays_with_model)
    is_over = is_over & ~(
        is_noisy & (phase != TWO_POINT) & is_plain & (not plan.is_model_only)
    )
    # What a search made of noise before it was seen is not to be trusted.
    is_misled = is_noisy & ~old.search.noise.matters & ~is_calibrating
    is_misled = is_misled & (incumbent.point == search.start.point).all()
    is_reset = is_misled | (
        is_noisy
        & is_modelling
        & is_done
        & (incumbent.gain == 0)
        & (incumbent.point == search.start.point).all()
    )
    is_stranded = is_calibrating & xp.isinf(search.calibration.centre[0])
    is_lost = (
        ~is_calibrating
        & ~is_modelling
        & xp.isinf(rows[:, 1:, 0]).all()
        & xp.isfinite(incumbent.value)
    )
    is_lost = is_lost | (is_noisy & incumbent.is_clearly_better & (phase != TWO_POINT))

    def change() -> DefaultState:
        back, region = context.chart.encode(incumbent.point), search.region
        moved = search.replace(region=region.restarted(back, region.radius / 2))
        new = select(
            is_lost | is_reset,
            state.replace(incumbent=incumbent.afresh(), search=moved),
            state,
        )
        is_fresh = is_calibrating | is_reset
        return _begin(space, new, request, following, is_fresh, is_modelling & is_lost)

    is_restart = (is_over & ~is_misled) | is_stranded
    is_change = (is_lost | is_misled | (following != phase)) & ~is_restart
    changed = update_if(is_change, change, state)
    return update_if(
        is_restart, lambda: _restart(space, changed, context, is_over), changed
    )


def _begin(
    space: ScaledSpace,
    state: DefaultState,
    request: Request,
    phase: Array,
    is_first: Array,
    keeps_model: Array,
) -> DefaultState:
    """Hands the region to the method of `phase`, or a first one after calibration."""
    search, plan, n = state.search, state._plan, state.layout.size
    chart, region = chart_for(space, state), search.region

    # A short run has no time to shrink σ, so it takes small steps, as SPSA does.
    sweeps = iterations_left(state) * plan.pairs / n
    radius = xp.clip((sweeps / FEW_SWEEPS) ** 2, min(2.5 / n**0.5, 1), 1)
    radius = 1.0 if region.metric is None else radius
    radius = xp.where(
        (phase == TWO_POINT) & (region.metric is not None),
        min(TWO_POINT_RADIUS / n**0.5, 1),
        radius,
    )
    factor = xp.asarray(RESTART_RADII)[state.restarts % len(RESTART_RADII)]
    factor = xp.where(search.phase == CALIBRATION, factor, 1)
    widest = xp.maximum(RANGE_SHARE * chart.ranges, search.width)
    width = xp.where(is_first, xp.minimum(factor * search.width, widest), search.width)
    radius = xp.where(phase == MODEL, MODEL_REACH / n**0.5, radius)
    fresh = round_region(region.centre, radius)
    x = chart.decode(xp.where(is_first, region.centre, region.candidate))
    x = xp.where((search.phase == MODEL) | is_first, chart.projected(x), x)
    region = select(is_first, fresh, region)

    search = search.replace(
        phase=phase,
        width=width,
        region=region,
        age=0 * search.age,
        idle=0 * search.idle,
    )
    chart = chart_for(space, state.replace(search=search))
    centre = chart.encode(x)
    # Mirrored probes cancel on a saddle or on the tip of a fold, so it begins beside it.
    draw = request.context.frame.combine(xp.ones(plan.pairs)) * (n / plan.pairs) ** 0.5
    centre = centre + xp.where(phase == MODEL, 0, 0.01 * region.radius * draw)
    if chart.margin is not None:
        inward = chart.margin / 2
        centre = xp.clip(
            centre, (chart.lower + inward) / width, (chart.upper - inward) / width
        )
    region = region.restarted(centre, region.radius)
    region = region.replace(ceiling=xp.maximum(region.ceiling, region.radius))
    state = state.replace(search=search.replace(region=region))
    context = context_of(space, state, request.context.frame)
    methods = [type(method).init(context, region) for method in search.methods]
    if plan.model_pairs:
        methods[-1] = select(keeps_model, search.methods[-1], methods[-1])
        # Calibration has used one sample throughout, and the model needs another.
    sample = state.next_sample + xp.where(
        is_first | (search.phase == MODEL), plan.replicas, 0
    )
    scale = chart.derivative(state.point)
    return state.replace(
        next_sample=sample,
        scale=scale,
        search=state.search.replace(methods=tuple(methods)),
    )


def _restart(
    space: ScaledSpace, state: DefaultState, context: Context, is_counted: Array
) -> DefaultState:
    """A new calibration. If F has failed everywhere so far, it is further and further off."""
    search, x, plan = state.search, state.incumbent.point, state._plan
    chart = chart_of(space, x, search.width)
    new = first_calibration(plan, chart, x, context.goal.columns)
    # A variable that has come close to 0 keeps its earlier size.
    guess = xp.maximum(new.guess, search.calibration.guess)
    new = new.replace(
        guess=guess, widest=xp.maximum(new.widest, search.calibration.widest)
    )
    chart = chart._replace(width=guess)
    distance = xp.where(xp.isinf(state.incumbent.value), state.num_iters / 2, 0)
    if plan.model_pairs:  # the model would only find the same trials again
        is_modelled = (state.num_evals < plan.model_evals) | plan.is_model_only
        distance = xp.where(is_counted & is_modelled, 1, distance)
    away = chart.point(chart.encode(x) + distance * context.normals(1)[0])
    origin = xp.where((distance > 0) & xp.isfinite(away).all(), away, x)
    count, region = 0 * search.age, search.region
    first_trial = count if state.trials is None else state.trials.count
    return state.replace(
        restarts=state.restarts + is_counted,
        next_sample=state.next_sample + plan.replicas,
        incumbent=state.incumbent.afresh(),
        search=search.replace(
            phase=count + CALIBRATION,
            origin=origin,
            width=guess,
            calibration=new,
            region=round_region(chart.encode(origin), 1),
            age=count,
            idle=count,
            first_trial=xp.where(is_counted, first_trial, search.first_trial),
        ),
    )


def _is_candidate_the_answer(state: DefaultState) -> Array:
    search, incumbent = state.search, state.incumbent
    # Two-point descent is unbiased, while comparisons may all have missed a rare cost.
    is_behind = xp.where(
        search.phase == TWO_POINT,
        incumbent.is_clearly_better & (search.methods[1].tail < TAIL),
        incumbent.is_answer,
    )
    return search.noise.matters & ~is_behind & (search.phase != CALIBRATION)


TAIL = 5.0


def _answer(space: ScaledSpace, state: DefaultState) -> DefaultState:
    """The incumbent, or under noise the candidate unless comparisons speak against it."""
    search, incumbent = state.search, state.incumbent
    is_candidate = _is_candidate_the_answer(state)

    def candidate() -> Array:
        x = chart_for(space, state).point(search.region.candidate)
        return xp.where(xp.isfinite(x).all(), x, incumbent.point)

    point = update_if(is_candidate, candidate, incumbent.point)
    count, replicas = size_of(state)
    batch = xp.asarray((count + 1) // 2 * replicas, np.int32)
    return state.replace(point=point, batch_size=batch)


def _info(old: DefaultState, new: DefaultState, request: Request, rows: Array) -> Info:
    search, incumbent, values = new.search, new.incumbent, rows[..., 0]
    lowest, region = values.min(), old.search.region
    is_ahead = _is_candidate_the_answer(new)
    value = incumbent.value + xp.where(is_ahead, incumbent.lag, 0)
    if not request.context.goal.is_plain:
        is_finite = xp.isfinite(values)
        mean = ratio(xp.where(is_finite, values, 0).sum(), is_finite.sum(), value)
        value = xp.where(search.noise.matters, mean, value)
    is_blind = xp.isinf(lowest) & request.is_wanted.any()
    residual = safe_norm(search.residual.gradient)
    if search.outputs is not None:  # a broken limit is never converged
        violation = request.context.goal.violation(incumbent.row[None], search.outputs)[
            0
        ]
        residual = residual + xp.where(
            search.noise.matters, 0, violation * search.outputs.unit[0]
        )
    moved = safe_norm(search.region.centre - region.centre)
    rate = ratio(moved, safe_norm(search.residual.gradient * new.scale))
    highest = xp.where(xp.isfinite(values), values, -np.inf)[:, 1:].max()
    reach = xp.where(old.search.phase == CALIBRATION, 1, region.reach)
    return Info(
        value=xp.where(is_blind, np.nan, xp.where(xp.isfinite(value), value, lowest)),
        residual=residual,
        error=search.residual.error,
        learning_rate=xp.where(xp.isfinite(rate), rate, 0),
        smoothing=xp.maximum(xp.nan_to_num(reach), xp.finfo(new.point.dtype).tiny),
        batch_size=old.batch_size,
        is_flat=highest <= values[:, 1:].min(),
    )
