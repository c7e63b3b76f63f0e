"""Turns what calibration or a method proposes into the points of one iteration.

A table has two sides. On each, the first row belongs to the controller's check pair,
and the others to the proposal. The check pair is one of these:

    calibration   the origin      a twin of it     the noise that a sample leaves
    no noise      the centre      the incumbent    whether there is noise after all,
                                  or a new point   when that check is not due
    noise         the centre      a twin of it     as above
                  the candidate   the incumbent    which of them is the answer
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import select, switch, xp
from jzo._core.linalg import ratio
from jzo._sampling import counter
from jzo._sampling.directions import Directions
from jzo._sampling.low_rank import Factors
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.calibration import group_of_each
from jzo._solvers.default.chart import Chart, chart_of
from jzo._solvers.default.goal import goal_of
from jzo._solvers.default.methods import lattice
from jzo._solvers.default.methods.protocol import Context, Proposal
from jzo._solvers.default.region import Frame, random_frame
from jzo._solvers.default.state import (
    CALIBRATION,
    EVOLUTION,
    MODEL,
    TWO_POINT,
    DefaultState,
)
from jzo._solvers.default.trials import is_same

COMPARISON_SPACING = (
    4  # the model's pairs between comparisons; 3 times that after a win
)


class Check(NamedTuple):
    """What the check pair is, and how many of its points are wanted."""

    is_twins: Array
    is_comparison: Array
    is_repeat: Array
    is_wanted: Array


class Request(NamedTuple):
    """The evaluations of one iteration.

    Attributes:
        points: the table in the user's units, or with `offsets` its first row alone.
        samples: for each pair, the number of its ξ.
        replicas: each point is evaluated under this many successive samples.
        is_used: which points the iteration reads.
        is_wanted: those of them that are not known already.
        known: the rows of the others. `twin` says where to find one that is not.
        offsets: if the probes are of low rank, their offsets from `centre`.
        excess: the squared distance by which each point would have left the set.
    """

    points: Array
    samples: Array
    replicas: Array
    is_used: Array
    is_wanted: Array
    known: Array | None
    twin: Array | None
    centre: Array | None
    offsets: Factors | None
    is_finite: Array
    is_inside: Array
    excess: Array | None
    check: Check
    used_samples: Array
    context: Context


def iterations_left(state: DefaultState) -> Array:
    """This one included, and at least 1: `update` may be called past the budget."""
    budget, cost = state.budget, 2 * (state.sampler.batch + 1)
    affordable = (budget.max_evals - state.num_evals) // cost
    return xp.maximum(xp.minimum(affordable, budget.max_iters - state.num_iters), 1)


def chart_for(space: ScaledSpace, state: DefaultState) -> Chart:
    """A model has no trouble with a bound, so only the other methods fold the box."""
    search = state.search
    is_folded = (search.phase != CALIBRATION) & (search.phase != MODEL)
    chart = chart_of(space, state.point, search.width)
    return chart.folded(xp.where(is_folded, search.region.radius, 0))


def context_of(space: ScaledSpace, state: DefaultState, frame: Frame) -> Context:
    search, budget, n = state.search, state.budget, state.layout.size

    def normals(count: int) -> Array:
        first = state.sampler.batch  # the rows before it are the directions'
        rows = counter.normals(state.key, state.num_iters, first, count, n)
        return rows.reshape(count, n).astype(float)

    shares = (
        ratio(state.num_evals, budget.max_evals),
        ratio(state.num_iters, budget.max_iters),
    )
    return Context(
        plan=state._plan,
        chart=chart_for(space, state),
        goal=goal_of(space),
        frame=frame,
        normals=normals,
        is_noisy=search.noise.matters,
        unshared=xp.where(search.noise.matters, search.noise.unshared, 0),
        is_gaining=search.is_gaining,
        progress=xp.maximum(*shares).astype(float),
        iterations_left=iterations_left(state).astype(float),
        trials=state.trials,
        first_trial=search.first_trial,
        outputs=search.outputs,
    )


def size_of(state: DefaultState) -> tuple[Array, Array]:
    """The points that the next proposal has, and the samples for each."""
    search, plan = state.search, state._plan
    sizes = [(2 * search.calibration.count(plan), 1)]
    sizes += [method.size(plan) for method in search.methods]
    if xp.is_numpy:
        return sizes[search.phase]
    count, replicas = xp.array(sizes, np.int32)[search.phase]
    return count, replicas


def check_of(state: DefaultState) -> Check:
    search, plan, incumbent = state.search, state._plan, state.incumbent
    noise, is_calibrating = search.noise, search.phase == CALIBRATION
    is_plain, is_modelling = len(incumbent.row) == 1, search.phase == MODEL
    spacing = -(-COMPARISON_SPACING // max(plan.model_pairs, 1))
    period = xp.where(is_modelling, spacing * xp.where(incumbent.gain > 0, 3, 1), 2)
    period = xp.where((search.phase == TWO_POINT) & plan.has_trials, 2, period)
    is_noisy, is_quiet = (
        noise.matters & ~is_calibrating,
        ~noise.matters & ~is_calibrating,
    )
    is_comparison = is_noisy & (search.age % period == period - 1) & is_plain
    is_comparison = is_comparison & (
        (search.phase != TWO_POINT) | (search.age % 4 == 3) | (plan.pairs >= 8)
    )
    is_repeat = is_quiet & (state.num_evals >= noise.next_check)
    is_twins = is_calibrating | (is_noisy & ~is_comparison)
    if not plan.has_trials:
        return Check(is_twins, is_comparison, is_repeat, xp.ones(2, bool))
    is_first = is_calibrating & (search.age == 0)
    is_sampling = (search.phase == EVOLUTION) | ((search.phase == TWO_POINT) & is_quiet)
    needs_centre = (search.phase == TWO_POINT) & (search.age % period == 0)
    needs_twin = is_first & (noise.checks <= 0)
    is_exploring = is_quiet & (search.fruitless > 0)
    first = is_first | is_sampling | needs_centre | is_comparison
    second = needs_twin | is_sampling | is_comparison | is_repeat | is_exploring
    return Check(is_twins, is_comparison, is_repeat, xp.stack([first, second]))


def cost_of(state: DefaultState) -> Array:
    count, replicas = size_of(state)
    return ((count + check_of(state).is_wanted.sum()) * replicas).astype(np.int32)


def request_of(space: ScaledSpace, state: DefaultState, drawn: Directions) -> Request:
    search, plan, region = state.search, state._plan, state.search.region
    is_calibrating, check = search.phase == CALIBRATION, check_of(state)
    if isinstance(drawn, Factors):
        frame, signs = Frame(drawn), drawn.rows(xp.zeros(1, np.int32)).vectors()
    else:
        signs = drawn.vectors().astype(float)
        frame = random_frame(region.metric, signs)
    context = context_of(space, state, frame)
    chart, signs = context.chart, xp.where(signs < 0, -1.0, 1.0)
    if chart.spacing is not None:
        factors = lattice.widening(chart, region, context.is_noisy)
        context = context._replace(
            frame=frame.replace(directions=frame.directions * factors)
        )

    asks = [lambda: _calibration_probes(state, context, signs)]
    asks += [
        lambda method=method: method.ask(context, region) for method in search.methods
    ]
    proposal = switch(
        search.phase, [lambda ask=ask: _padded(ask(), plan.capacity) for ask in asks]
    )

    spacing = 4 * xp.finfo(chart.dtype).eps * (abs(region.centre) + 1)
    first = xp.where(check.is_comparison, region.candidate, region.centre)
    second = xp.where(
        check.is_twins, region.centre + spacing * signs[0], region.candidate
    )
    wanted = xp.stack([first, second])[:, None]
    centre = offsets = None
    if isinstance(proposal.pairs, Factors):
        widths = [search.width[leaf.start] for leaf in state.layout.variables]
        centre, offsets = (
            chart.decode(region.centre),
            proposal.pairs.scaled(widths, chart.dtype),
        )
    else:
        wanted = xp.concatenate([wanted, proposal.pairs], 1)
    points, is_inside, excess = _confined(chart, state, wanted)
    points = chart.rounded(points)

    # These are taken as they are: a logarithm and its inverse would change them.
    incumbent = state.incumbent.point
    first = xp.where(is_calibrating, search.origin, points[0, 0])
    second = points[1, 0]
    if state.trials is not None and chart.spacing is not None:
        is_free = ~context.is_noisy & ~is_calibrating
        second = xp.where(is_free, _new_neighbour(state, context), second)
    second = xp.where(check.is_comparison | check.is_repeat, incumbent, second)
    points = xp.concatenate([xp.stack([first, second])[:, None], points[:, 1:]], 1)
    is_finite = xp.isfinite(points).all(-1)
    points = xp.where(is_finite[..., None], points, incumbent)
    if offsets is not None:
        is_finite = is_inside = xp.ones((2, plan.capacity + 1), bool) & is_finite.all()

    count, replicas = size_of(state)
    order = 2 * xp.arange(plan.capacity) + xp.arange(2)[:, None]
    is_used = xp.concatenate([check.is_wanted[:, None], order < count], 1)
    # Until F has shown noise, sharing a sample gains nothing and would hide a rare one.
    noise, own = search.noise, xp.arange(plan.capacity, dtype=np.int32)
    is_shared = noise.is_seen | is_calibrating | (offsets is not None)
    samples, used = select(
        is_shared,
        (proposal.samples, proposal.used),
        (own, xp.asarray((count + 1) // 2, np.int32)),
    )
    samples = state.next_sample + xp.concatenate([samples[:1], samples])
    is_suspected = (
        check.is_repeat & (noise.suspect >= 0) & (xp.arange(len(samples)) == 0)
    )
    samples = xp.where(is_suspected, noise.suspect, samples)
    is_wanted, known, twin = is_used, None, None
    if state.trials is not None:
        is_wanted, known, twin = _without_repeats(state, check, points, is_used)
    asked = points, samples, replicas, is_used, is_wanted, known, twin, centre, offsets
    return Request(*asked, is_finite, is_inside, excess, check, used, context)


def _calibration_probes(
    state: DefaultState, context: Context, signs: Array
) -> Proposal:
    """A pair along each of the next groups, with random signs within a group."""
    plan, directions = context.plan, context.frame.directions
    probed = state.search.calibration.probed_groups(plan)[
        : len(signs) if plan.has_trials else None
    ]
    # With a table of trials the origin is evaluated once, so all probes share its sample.
    samples, used = (
        xp.zeros(plan.capacity, np.int32),
        xp.asarray(not plan.has_trials, np.int32),
    )
    if isinstance(directions, Factors):
        root = state.layout.size**0.5
        gains = [xp.where(probed == leaf, root, 0) for leaf in range(len(plan.groups))]
        return Proposal(
            directions.scaled(gains, state.search.width.dtype), samples, used
        )
    offsets = xp.where(probed[:, None] == group_of_each(plan.groups), signs, 0)
    centre = state.search.region.centre
    pairs = xp.stack([centre + offsets, centre - offsets])
    if context.chart.space.keep_feasible:
        pairs = context.chart.clipped(pairs)
    return Proposal(pairs, samples, used)


def _padded(proposal: Proposal, capacity: int) -> Proposal:
    pairs, samples = proposal.pairs, proposal.samples
    if isinstance(pairs, Factors) or pairs.shape[1] == len(samples) == capacity:
        return proposal
    rows = np.arange(capacity)
    return proposal.replace(
        pairs=pairs[:, np.minimum(rows, pairs.shape[1] - 1)],
        samples=samples[np.minimum(rows, len(samples) - 1)],
    )


def _confined(
    chart: Chart, state: DefaultState, wanted: Array
) -> tuple[Array, Array, Array | None]:
    """The points, which of them are in the set, and their excess."""
    space, region, points = chart.space, state.search.region, chart.decode(wanted)
    inside, everywhere = chart.projected(points), xp.ones(points.shape[:2], bool)
    if space.region is None or chart.margin is not None:
        return inside, everywhere, None  # only rounding can have left a folded box
    outside = xp.where(inside == points, 0, chart.encode(inside) - wanted)
    excess = ((outside / region.spread) ** 2).sum(-1)
    if space.keep_feasible:
        return inside, everywhere, excess
    shift = chart.encode(chart.projected(chart.decode(region.centre))) - region.centre
    points = xp.concatenate([inside[:, :1], chart.decode(wanted[:, 1:] + shift)], 1)
    return points, (points == inside).all(-1), excess


def _new_neighbour(state: DefaultState, context: Context) -> Array:
    """A whole point near the incumbent that has not been evaluated, if it finds one."""
    chart, draws = context.chart, context.normals(64)
    assert chart.spacing is not None
    longest = 3 * xp.maximum(chart.width, 1)
    lengths = 0.3 * (longest / 0.3) ** np.linspace(0, 1, len(draws))[:, None] ** 2
    moves = chart.spacing * lengths * draws / chart.width
    points = chart.clipped(chart.encode(state.incumbent.point) + moves)
    points, is_open = lattice.rounded(context, chart.faces(points[-4:]), points)
    return chart.point(points[xp.argmax(is_open)])


def _without_repeats(
    state: DefaultState, check: Check, points: Array, is_used: Array
) -> tuple[Array, Array, Array]:
    """Until F has shown noise, no point is evaluated twice, unless as a check."""
    assert state.trials is not None
    flat, is_used, noise = (
        points.reshape(is_used.size, -1),
        is_used.ravel(),
        state.search.noise,
    )
    own = xp.arange(len(flat))
    if xp.is_numpy and (
        noise.is_seen
        or (
            state.search.phase != CALIBRATION
            and state.layout.is_whole is None
            and state.search.phase != MODEL
        )
    ):
        return is_used.reshape(2, -1), None, None
    is_checked = (own == len(flat) // 2) & (check.is_twins | check.is_repeat)
    is_known, known = state.trials.find(flat)
    twin = xp.argmax((is_same(flat, flat) & is_used) | (own[:, None] == own), 1)
    is_spared = ~noise.is_seen & ~is_checked
    twin = xp.where(is_spared & (flat[twin] == flat).all(1), twin, own)
    is_known = is_known & is_spared & (twin == own)
    is_wanted = is_used & ~is_known & (twin == own)
    return is_wanted.reshape(2, -1), xp.where(is_known[:, None], known, np.nan), twin
