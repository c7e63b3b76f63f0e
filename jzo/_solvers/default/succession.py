"""Which method comes next, and when a search starts again.

A search calibrates the widths, and then hands one region from method to method:

    the model                 for its share of the budget, while it predicts F
    the evolution strategy    without noise, or while its gains are being confirmed
    two-point descent         for the rest of a noisy run

A search without noise that has converged starts again from the incumbent.
"""

import numpy as np
from jax import Array

from jzo._core.arrays import select, update_if, xp
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.calibration import RANGE_SHARE, first_calibration
from jzo._solvers.default.chart import chart_of
from jzo._solvers.default.goal import goal_of
from jzo._solvers.default.methods.evolution import EvolutionStrategy
from jzo._solvers.default.methods.protocol import Context, Method
from jzo._solvers.default.methods.trust_region import TrustRegion
from jzo._solvers.default.methods.two_point import TwoPointDescent
from jzo._solvers.default.noise import no_noise
from jzo._solvers.default.plan import Plan
from jzo._solvers.default.region import Region, round_region
from jzo._solvers.default.request import chart_for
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

NOISY_MODEL_SHARES = 2  # under noise the model takes a budget of up to this many shares
EVOLUTION_SHARE = 0.6  # of a noisy run. After it, two-point descent takes over
LATE_STALL = 8  # as soon as this many comparisons in a row have had no winner,
STALL = 3  # and before it after this many for each variable, if samples differ
FIRST_REACH = 1.5  # of the first probes in widths: of two-point descent,
MODEL_REACH = 0.7  # of the model,
SHORT_REACH = 2.5  # and of an evolution strategy
FEW_SWEEPS = 12  # whose budget is for far fewer gradients than this
RESTART_WIDTHS = 1.0, 1.0, 3.0, 1.0, 10.0  # of successive searches, in a cycle


def _first_methods(
    plan: Plan, space: ScaledSpace, region: Region
) -> tuple[Method, ...]:
    kinds = [EvolutionStrategy, TwoPointDescent] + [TrustRegion] * bool(
        plan.model_pairs
    )
    return tuple(kind.init(plan, goal_of(space), region) for kind in kinds)


def first_search(space: ScaledSpace, state: DefaultState) -> Search:
    """From the incumbent. `state` need not have a search yet."""
    x, plan, goal = state.incumbent.point, state._plan, goal_of(space)
    zero, count = xp.zeros(()), xp.zeros((), np.int32)
    chart = chart_of(space, x, xp.ones(len(x)))
    calibration = first_calibration(plan, chart, x, goal.columns)
    region = round_region(chart.encode(x) / calibration.guess, 1)
    return Search(
        version=count + SEARCH_VERSION,
        phase=count + CALIBRATION,
        start=state.incumbent,
        origin=x,
        width=calibration.guess,
        calibration=calibration,
        region=region,
        methods=_first_methods(plan, space, region),
        noise=no_noise(),
        outputs=goal.first_outputs(),
        residual=Residual(xp.zeros(len(x)), zero, zero),
        is_gaining=xp.array(False),
        age=count,
        idle=count,
        fruitless=count,
        first_trial=count,
    )


def advance(
    space: ScaledSpace,
    state: DefaultState,
    context: Context,
    is_done: Array,
    has_failed: Array,
) -> DefaultState:
    """`is_done` speaks of the present phase, and `has_failed` of all its probes."""
    search, incumbent, phase = state.search, state.incumbent, state.search.phase
    is_calibrating, is_modelling = phase == CALIBRATION, phase == MODEL
    following, is_over = _next_phase(state, context, is_done)

    # A search that noise has misled, or that has shown no gain, goes back to the start.
    is_stalled = (phase == EVOLUTION) & (following == TWO_POINT)
    is_misled = ~context.is_noisy | (is_modelling & is_done) | is_stalled
    is_misled = is_misled & search.noise.matters & ~is_calibrating & ~is_over
    is_unproven = (incumbent.point == search.start.point).all()
    is_misled = is_misled & (is_unproven | (not context.goal.is_plain))
    is_lost = (
        has_failed & xp.isfinite(incumbent.value) & ~is_calibrating & ~is_modelling
    )
    # Probes around a failure measure nothing.
    is_stranded = is_calibrating & xp.isinf(search.calibration.centre[0])

    def handed_over() -> DefaultState:
        region, chart = search.region, chart_for(space, state)
        x = chart.decode(xp.where(is_calibrating, region.centre, region.candidate))
        x = xp.where(is_misled | is_lost, incumbent.point, chart.projected(x))
        region = region.replace(radius=xp.where(is_lost, 0.5, 1) * region.radius)
        moved = state.replace(search=search.replace(region=region))
        return _begin(space, moved, context, following, x, is_calibrating | is_misled)

    is_restart = is_over | is_stranded
    is_change = ((following != phase) | is_misled | is_lost) & ~is_restart
    new = update_if(is_change, handed_over, state)
    return update_if(is_restart, lambda: _restart(space, new, context, is_over), new)


def can_learn(state: DefaultState) -> Array:
    """Whether the budget has more left than a quadratic has coefficients."""
    n = state.layout.size
    return state.budget.max_evals - state.num_evals >= min(
        (n + 1) * (n + 2) // 2, 2**30
    )


def _next_phase(
    state: DefaultState, context: Context, is_done: Array
) -> tuple[Array, Array]:
    """The phase of the next iteration, and whether the search is over instead."""
    search, incumbent, plan = state.search, state.incumbent, state._plan
    phase, noise, is_plain = search.phase, search.noise, context.goal.is_plain
    is_calibrating, is_modelling = phase == CALIBRATION, phase == MODEL
    is_noisy, is_finished = noise.matters, is_done & ~is_calibrating

    # Samples differ if sharing one cancels the noise. Ranks and models then favour the
    # usual sample, and only two-point descent weighs a rare one as it should.
    differ = noise.unshared <= 0.01 * xp.maximum(noise.size, incumbent.deviation)
    is_rare = differ & noise.is_rare & is_plain
    is_stalled = incumbent.count >= STALL * max(state.layout.size, 10)
    is_late = context.progress >= EVOLUTION_SHARE
    needs_means = is_rare | (not is_plain) | (phase == TWO_POINT)
    needs_means = needs_means | (differ & (is_stalled | is_finished))
    needs_means = needs_means | (
        is_late & ((incumbent.count >= LATE_STALL) | is_finished)
    )
    needs_means = needs_means | (is_finished & (phase == EVOLUTION))
    sampling = xp.where(is_noisy & needs_means, TWO_POINT, EVOLUTION)

    # Under noise a model closes in too soon, if there is the budget to look around.
    # Noisy residuals and limits are its own for good, as it averages ever more.
    shares = state.budget.max_evals / plan.model_evals
    suits_noise = (shares <= NOISY_MODEL_SHARES) & ~is_rare
    suits_noise = suits_noise & ((is_modelling & context.is_noisy) | can_learn(state))
    suits_noise = suits_noise | (not is_plain)
    may_model = xp.where(is_noisy, suits_noise, state.num_evals < plan.model_evals)
    may_model = (may_model | plan.is_model_only) & (plan.model_pairs > 0)
    is_open = is_calibrating | (is_modelling & ~is_done)
    following = xp.where(may_model & is_open, MODEL, sampling)

    models_again = may_model & (((shares <= 1) & ~is_noisy) | (not is_plain))
    is_over = xp.where(is_modelling, models_again | plan.is_model_only, ~is_noisy)
    is_over = is_finished & (is_over | (phase == TWO_POINT))
    return xp.where(is_calibrating & ~is_done, CALIBRATION, following), is_over


def _begin(
    space: ScaledSpace,
    state: DefaultState,
    context: Context,
    phase: Array,
    x: Array,
    is_fresh: Array,
) -> DefaultState:
    """Starts the method of `phase` at x, with the present region or a round one."""
    search, plan, n = state.search, state._plan, state.layout.size
    factor = xp.asarray(RESTART_WIDTHS)[state.restarts % len(RESTART_WIDTHS)]
    widest = xp.maximum(RANGE_SHARE * context.chart.ranges, search.width)
    width = xp.minimum(factor * search.width, widest)
    width = xp.where(search.phase == CALIBRATION, width, search.width)

    radius = xp.ones(())
    if search.region.metric is not None:
        # A short run has no time to shrink σ, so it takes small steps, as SPSA does.
        sweeps = (state.budget.max_evals - state.num_evals) / (2 * n)
        reach = xp.maximum((sweeps / FEW_SWEEPS) ** 2 * n**0.5, SHORT_REACH)
        reach = xp.where(phase == TWO_POINT, FIRST_REACH, reach)
        radius = xp.minimum(xp.where(phase == MODEL, MODEL_REACH, reach) / n**0.5, 1)
    region = select(is_fresh, round_region(search.region.centre, radius), search.region)
    count = 0 * search.age
    search = search.replace(
        phase=phase, width=width, region=region, age=count, idle=count
    )

    # Mirrored probes cancel on a saddle or the tip of a fold, so it begins beside it.
    chart = chart_for(space, state.replace(search=search))
    draw = context.frame.combine(xp.ones(plan.pairs)) * (n / plan.pairs) ** 0.5
    jitter = xp.where(phase == MODEL, 0, 0.01 * region.radius * draw)
    region = region.restarted(chart.off_the_tips(chart.encode(x) + jitter))
    return state.replace(
        scale=chart.derivative(state.point),
        next_sample=state.next_sample
        + plan.replicas
        + 1,  # the last may not be used up
        incumbent=state.incumbent.afresh(),
        search=search.replace(
            region=region, methods=_first_methods(plan, space, region)
        ),
    )


def _restart(
    space: ScaledSpace, state: DefaultState, context: Context, is_over: Array
) -> DefaultState:
    """A new calibration at the incumbent, or further and further off while F fails."""
    search, x, plan = state.search, state.incumbent.point, state._plan
    chart = chart_of(space, x, search.width)
    old, new = (
        search.calibration,
        first_calibration(plan, chart, x, context.goal.columns),
    )
    # A variable that has come close to 0 keeps its earlier size.
    width = xp.maximum(new.guess, old.guess)
    chart = chart._replace(width=width)

    distance = xp.where(xp.isinf(state.incumbent.value), state.num_iters / 2, 0)
    # A model would only find the same trials again.
    distance = xp.where(is_over & (search.phase == MODEL), 1, distance)
    away = chart.point(chart.encode(x) + distance * context.normals(1)[0])
    origin = xp.where((distance > 0) & xp.isfinite(away).all(), away, x)
    count = 0 * search.age
    trials = count if state.trials is None else state.trials.count
    return state.replace(
        restarts=state.restarts + is_over,
        next_sample=state.next_sample + plan.replicas + 1,
        incumbent=state.incumbent.afresh(),
        search=search.replace(
            phase=count + CALIBRATION,
            origin=origin,
            width=width,
            calibration=new.replace(
                guess=width, widest=xp.maximum(new.widest, old.widest)
            ),
            region=round_region(chart.encode(origin), 1),
            residual=search.residual.outdated(),
            age=count,
            idle=count,
            first_trial=xp.where(is_over, trials, search.first_trial),
        ),
    )
