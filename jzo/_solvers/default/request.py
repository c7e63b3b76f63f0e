"""Turns what calibration or a method proposes into the points of one iteration.

A table has two sides. On each, the first row belongs to the controller's check pair,
and the others to the proposal. The check pair is one of these:

    calibration   the origin      a twin of it    the noise that a sample leaves
    no noise      the centre      the incumbent   whether there is noise after all
                  the centre      a new point     between those checks
    noise         the centre      a twin of it    as in calibration
                  the candidate   the incumbent   which of them is the answer
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import choose, select, switch, xp
from jzo._core.linalg import ratio
from jzo._sampling import counter
from jzo._sampling.directions import Directions
from jzo._sampling.low_rank import Factors
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default import integers
from jzo._solvers.default.calibration import group_of_each
from jzo._solvers.default.chart import Chart, chart_of
from jzo._solvers.default.goal import goal_of
from jzo._solvers.default.methods.protocol import Context, Proposal
from jzo._solvers.default.region import Frame, Region, random_frame
from jzo._solvers.default.state import CALIBRATION, MODEL, TWO_POINT, DefaultState
from jzo._solvers.default.trials import first_copies

COMPARISON_SPACING = 4  # the model's pairs between comparisons; thrice that after a win


class Check(NamedTuple):
    """What the check pair is, and which of its two points are wanted."""

    is_twins: Array
    is_comparison: Array
    is_repeat: Array
    is_wanted: Array


class Request(NamedTuple):
    """The evaluations of one iteration.

    Attributes:
        points: the table in the user's units, or with `offsets` its first row alone.
        samples, num_samples: the number of each pair's ξ, and how many that uses up.
        replicas: each point is evaluated under this many successive samples.
        is_used, is_wanted: which points the iteration reads, and which it pays for.
        recall: the rows that are known, and for each point the first one like it.
        centre, offsets: the probes, if they are of low rank.
        is_inside, excess: whether each point is in the set, and the squared distance by
            which it would have left it, in units of the probes' spread.
    """

    points: Array
    samples: Array
    num_samples: Array
    replicas: Array
    is_used: Array
    is_wanted: Array
    recall: tuple[Array, Array] | None
    centre: Array
    offsets: Factors | None
    is_inside: Array
    excess: Array | None
    check: Check
    context: Context

    def point(self, side: Array, row: Array) -> Array:
        if self.offsets is None:
            return self.points[side, row]
        offset = self.offsets.rows(xp.maximum(row - 1, 0)[None]).vectors()[0]
        probe = self.centre + xp.where(side == 0, offset, -offset)
        return xp.where(row == 0, self.points[side, 0], probe)


def chart_for(space: ScaledSpace, state: DefaultState) -> Chart:
    """A model has no trouble with a bound, so only the other methods fold the box."""
    search = state.search
    is_folded = (search.phase != CALIBRATION) & (search.phase != MODEL)
    chart = chart_of(space, state.point, search.width)
    return chart.folded(xp.where(is_folded, search.region.radius, 0))


def uses_trials(state: DefaultState) -> Array:
    """Random probes of real variables never meet again, so they are not kept."""
    phase, has_integers = state.search.phase, state.layout.is_whole is not None
    return (phase == CALIBRATION) | (phase == MODEL) | has_integers


def size_of(state: DefaultState) -> tuple[Array, Array]:
    """The points that the next proposal has, and the samples for each."""
    search, plan = state.search, state._plan
    sizes: list[tuple] = [(2 * search.calibration.count(plan), 1)]
    sizes += [method.size(plan) for method in search.methods]
    count, replicas = xp.array(sizes, np.int32)[search.phase]
    return count, replicas


def cost_of(state: DefaultState) -> Array:
    """The most evaluations that the next iteration can take."""
    count, replicas = size_of(state)
    checks = _check(state).is_wanted.sum()
    if not xp.is_numpy:  # a program evaluates both sides of a pair
        count, checks = count + count % 2, checks + checks % 2
    return ((count + checks) * replicas).astype(np.int32)


def _check(state: DefaultState) -> Check:
    search, plan, incumbent = state.search, state._plan, state.incumbent
    noise, phase, age = search.noise, search.phase, search.age
    is_calibrating, is_modelling = phase == CALIBRATION, phase == MODEL
    is_noisy, is_quiet = (
        noise.matters & ~is_calibrating,
        ~noise.matters & ~is_calibrating,
    )
    spacing = -(-COMPARISON_SPACING // max(plan.model_pairs, 1))
    period = xp.where(is_modelling, spacing * xp.where(incumbent.gain > 0, 3, 1), 2)
    # Single values say nothing of residuals or limits that are noisy.
    is_comparison = is_noisy & (age % period == period - 1) & (len(incumbent.row) == 1)
    is_first, is_sampling = is_calibrating & (age == 0), ~is_calibrating & ~is_modelling
    is_due = ~noise.matters & (state.num_evals >= noise.next_check)
    if not plan.has_trials:
        is_twins = is_calibrating | (is_noisy & ~is_comparison)
        return Check(
            is_twins, is_comparison, is_due & ~is_calibrating, xp.ones(2, bool)
        )
    is_repeat = is_due & ~is_first & ~(is_calibrating & noise.is_seen)
    is_twins = (is_calibrating & ~is_repeat) | (is_noisy & ~is_comparison)
    needs_twin = (is_first & (noise.checks <= 0)) | (is_sampling & (phase != TWO_POINT))
    is_exploring = (
        is_quiet & (search.fruitless > 0) & (state.layout.is_whole is not None)
    )
    first = is_first | is_sampling | is_comparison | (is_calibrating & noise.is_seen)
    second = needs_twin | is_comparison | is_repeat | is_exploring
    return Check(is_twins, is_comparison, is_repeat, xp.stack([first, second]))


def request_of(space: ScaledSpace, state: DefaultState, drawn: Directions) -> Request:
    search, plan, region = state.search, state._plan, state.search.region
    context, signs = _context(space, state, drawn)
    chart, check = context.chart, _check(state)
    asks = [functools.partial(_calibration_probes, state, context, signs)]
    asks += [
        functools.partial(method.ask, context, region) for method in search.methods
    ]
    proposal = switch(
        search.phase, [functools.partial(_padded, ask, plan.capacity) for ask in asks]
    )

    spacing = 4 * xp.finfo(chart.dtype).eps * (abs(region.centre) + 1)
    first = xp.where(check.is_comparison, region.candidate, region.centre)
    second = xp.where(
        check.is_twins, region.centre + spacing * signs[0], region.candidate
    )
    wanted, offsets = xp.stack([first, second])[:, None], None
    if isinstance(proposal.pairs, Factors):
        widths = [search.width[leaf.start] for leaf in state.layout.variables]
        offsets = proposal.pairs.scaled(widths, chart.dtype)
    else:
        wanted = xp.concatenate([wanted, proposal.pairs], 1)
    points, is_inside, excess = _confined(chart, region, wanted)
    points = _with_exact_checks(state, context, check, chart.rounded(points))
    # The objective never gets a point that has overflowed.
    is_finite = xp.isfinite(points).all(-1)
    points = xp.where(is_finite[..., None], points, state.incumbent.point)

    count, replicas = size_of(state)
    order = 2 * xp.arange(plan.capacity) + xp.arange(2)[:, None]
    is_used = xp.concatenate([check.is_wanted[:, None], order < count], 1)
    is_wanted, recall = is_used, None
    if state.trials is not None:
        is_wanted, recall = _without_repeats(state, check, points, is_used)
    return Request(
        points,
        *_samples(state, check, proposal, count),
        replicas,
        is_used & is_finite,
        is_wanted,
        recall,
        chart.decode(region.centre) if offsets is not None else region.centre,
        offsets,
        is_used & is_inside,
        excess,
        check,
        context,
    )


def _context(
    space: ScaledSpace, state: DefaultState, drawn: Directions
) -> tuple[Context, Array]:
    """With random signs for the variables, in a row for each pair or in just one."""
    search, budget, n = state.search, state.budget, state.layout.size
    chart, is_noisy = chart_for(space, state), search.noise.matters
    if isinstance(drawn, Factors):
        frame, draws = Frame(drawn), drawn.rows(xp.zeros(1, np.int32)).vectors()
    else:
        draws = drawn.vectors().astype(float)
        frame = random_frame(search.region.metric, draws)
    if chart.spacing is not None and not isinstance(frame.directions, Factors):
        factors = integers.widening(chart, search.region, is_noisy)
        frame = frame.replace(directions=frame.directions * factors)

    def normals(count: int) -> Array:
        first = state.sampler.batch  # the rows before it are the directions'
        rows = counter.normals(state.key, state.num_iters, first, count, n)
        return rows.reshape(count, n).astype(float)

    progress = xp.maximum(
        ratio(state.num_evals, budget.max_evals),
        ratio(state.num_iters, budget.max_iters),
    )
    context = Context(
        plan=state._plan,
        chart=chart,
        goal=goal_of(space),
        frame=frame,
        normals=normals,
        is_noisy=is_noisy,
        unshared=xp.where(is_noisy, search.noise.unshared, 0),
        is_gaining=search.is_gaining,
        progress=progress.astype(float),
        trials=state.trials,
        first_trial=search.first_trial,
        outputs=search.outputs,
    )
    return context, xp.where(draws < 0, -1.0, 1.0)


def _calibration_probes(
    state: DefaultState, context: Context, signs: Array
) -> Proposal:
    """A pair along each of the next groups, with random signs within a group."""
    plan, search, directions = context.plan, state.search, context.frame.directions
    probed = search.calibration.probed_groups(plan)
    # Until F has shown noise, one sample serves, and the origin is evaluated once.
    is_fresh = search.noise.is_seen | (not plan.has_trials)
    samples = xp.zeros(plan.capacity, np.int32), is_fresh.astype(np.int32)
    if isinstance(directions, Factors):
        root = state.layout.size**0.5
        gains = [xp.where(probed == leaf, root, 0) for leaf in range(len(plan.groups))]
        return Proposal(directions.scaled(gains, search.width.dtype), *samples)
    signs = signs[np.arange(plan.capacity) % len(signs)]
    offsets = xp.where(probed[:, None] == group_of_each(plan.groups), signs, 0)
    pairs = search.region.centre + xp.stack([offsets, -offsets])
    is_kept_inside = context.chart.space.keep_feasible
    return Proposal(context.chart.clipped(pairs) if is_kept_inside else pairs, *samples)


def _padded(ask: functools.partial, capacity: int) -> Proposal:
    proposal = ask()
    if isinstance(proposal.pairs, Factors) or len(proposal.samples) == capacity:
        return proposal
    rows = np.minimum(np.arange(capacity), len(proposal.samples) - 1)
    return proposal.replace(
        pairs=proposal.pairs[:, rows], samples=proposal.samples[rows]
    )


def _confined(
    chart: Chart, region: Region, wanted: Array
) -> tuple[Array, Array, Array | None]:
    """The `points`, `is_inside` and `excess` of a request."""
    space, points = chart.space, chart.decode(wanted)
    inside, everywhere = chart.projected(points), xp.array(True)
    if space.region is None or chart.margin is not None:
        return inside, everywhere, None  # only rounding can have left a folded box
    outside = xp.where(inside == points, 0, chart.encode(inside) - wanted)
    excess = ((outside / region.spread) ** 2).sum(-1)
    if space.keep_feasible:
        return inside, everywhere, excess
    shift = chart.encode(chart.projected(chart.decode(region.centre))) - region.centre
    points = xp.concatenate([inside[:, :1], chart.decode(wanted[:, 1:] + shift)], 1)
    return points, (points == inside).all(-1), excess


def _with_exact_checks(
    state: DefaultState, context: Context, check: Check, points: Array
) -> Array:
    """These are taken as they are: a logarithm and its inverse would change them."""
    first = xp.where(
        state.search.phase == CALIBRATION, state.search.origin, points[0, 0]
    )
    second, incumbent = points[1, 0], state.incumbent.point
    if state.trials is not None and context.chart.spacing is not None:
        neighbour = functools.partial(integers.new_neighbour, context, incumbent)
        second = choose(
            check.is_twins | ~check.is_wanted[1], lambda: points[1, 0], neighbour
        )
    second = xp.where(check.is_comparison | check.is_repeat, incumbent, second)
    return xp.concatenate([xp.stack([first, second])[:, None], points[:, 1:]], 1)


def _samples(
    state: DefaultState, check: Check, proposal: Proposal, count: Array
) -> tuple[Array, Array]:
    """The check pair shares the first pair's, unless it looks into a surprise."""
    noise, samples = state.search.noise, (proposal.samples, proposal.used)
    if isinstance(proposal.pairs, Factors):  # the oracle gives them all one
        return xp.zeros(len(proposal.samples) + 1, np.int32), 0 * proposal.used
    # Until F has shown noise, sharing a sample gains nothing and would hide a rare one.
    own = xp.arange(len(proposal.samples), dtype=np.int32), (count + 1) // 2
    is_shared = noise.is_seen | (state.search.phase == CALIBRATION)
    numbers, used = select(is_shared, samples, own)
    numbers = state.next_sample + numbers
    other = numbers[0] + (state.search.phase == CALIBRATION)
    other = xp.where(noise.suspect >= 0, noise.suspect, other)
    first = xp.where(check.is_repeat, other, numbers[0])
    return xp.append(first, numbers), used


def _without_repeats(
    state: DefaultState, check: Check, points: Array, is_used: Array
) -> tuple[Array, tuple[Array, Array] | None]:
    """Until F has shown noise, no point is evaluated twice, unless as a check."""
    assert state.trials is not None
    is_active = ~state.search.noise.is_seen & uses_trials(state)
    if xp.is_numpy and not is_active:
        return is_used, None
    flat, own = points.reshape(is_used.size, -1), xp.arange(is_used.size)
    is_checked = (own == len(own) // 2) & (check.is_twins | check.is_repeat)
    is_spared = is_active & ~is_checked
    source = xp.where(is_spared, first_copies(flat, is_used.ravel()), own)
    is_known, known = state.trials.find(flat)
    is_new = (source == own) & ~(is_known & is_spared)
    return is_used & is_new.reshape(is_used.shape), (known, source)
