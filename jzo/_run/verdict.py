"""The end of a run: its answer, and the verdict on how it went."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jzo._compile.cache import compiled
from jzo._core.arrays import select, xp
from jzo._core.linalg import safe_norm
from jzo._core.pytree import AnyArray
from jzo._core.status import Status
from jzo._run import history
from jzo._run.breaches import breaches
from jzo._run.comparison import Comparison
from jzo._run.fit import of_mean_residuals, standard_errors
from jzo._run.message import Remark
from jzo._run.preparation import least_reserve
from jzo._run.records import RUNNING, Run, RunConfig, blank_assessment
from jzo._run.result import Result
from jzo._run.stopping import is_live
from jzo._solvers.state import State

_MIN_FAILED_SAMPLES = 8  # fewer may all be NaN by chance
_MANY_DROPPED = 20  # one pair in this many


def _output(config: RunConfig, state: State, is_blind: AnyArray) -> Array:
    point = xp.where(is_blind, state.last_good, state.point)
    return config.solver.answer(state.replace(point=point))


def ends(config: RunConfig, run: Run) -> tuple[Array, Array]:
    """The answer and the start. A resumed run may have begun under another set."""
    output = _output(config, run.state, run.stopping.blind > 0)
    return config.space.allowed(output), config.space.allowed(run.start)


def reopened(config: RunConfig, run: Run) -> Run:
    """A resumed run, less its final values if another set has moved their points."""
    final = run.assessment
    if int(final.num_iters) != int(run.state.num_iters):
        return run
    with jax.enable_x64(bool(final.point.dtype == np.float64)):
        point, start = jax.device_get(compiled(ends)(config, run))
    eps = np.finfo(point.dtype).eps

    def is_same(new: np.ndarray, old: AnyArray) -> bool:
        return np.allclose(new, old, 16 * eps, eps * abs(new).max())

    has_start = int(final.at_start.count) > 0
    if is_same(point, final.point) and (not has_start or is_same(start, final.start)):
        return run
    return run.replace(assessment=final.replace(num_iters=np.int32(-1)))


def fresh_iteration(state: State) -> Array:
    """An iteration number that no run reaches, for samples that it never saw."""
    return xp.asarray(state.num_iters).astype(np.uint32) | np.uint32(2**31)


def final_samples(config: RunConfig, state: State) -> tuple[AnyArray, Array]:
    """How many samples judge the run, and whether at 2 points or at the answer alone.

    Together they take about 1% of what the run used, in whole chunks, and more if
    there are noisy outputs to hold against their limits.
    """
    count: AnyArray = 1
    if final := config.final:
        wanted = xp.clip(state.num_evals // 99, final.least, final.most) // 2
        is_sure = config.solver._has_tried_everything(state) | config.has_means
        if not final.is_seeded:
            is_exact = xp.logical_not(config.solver.has_seen_noise(state)) & is_sure
            wanted = xp.where(is_exact, xp.minimum(wanted, 2), wanted)
        count = xp.maximum(wanted // final.chunk, 1) * final.chunk
    has_room = config.max_evals - state.num_evals >= 2 * count
    return count, xp.where(has_room, np.int32(2), np.int32(1))


def _lost_precision(config: RunConfig, run: Run, widest: Array) -> Array:
    """Whether the widest probe of the run rounds to nothing in some variable."""
    state, layout = run.state, run.state.layout
    space = config.solver.geometry(config.space, state)
    offset = space.move(xp.zeros_like(state.point), widest / layout.size**0.5)
    spacing = [
        abs(state.point[leaf.start : leaf.stop])
        * np.finfo(np.promote_types(leaf.dtype, np.float32)).eps
        for leaf in layout.variables
    ]
    is_free = space.region is None or space.region.widths(layout.size) > 0
    return xp.any((offset < xp.concatenate(spacing) / 2) & is_free)


def _is_undefined(config: RunConfig, run: Run) -> Array:
    """Whether F was finite on no sample at the answer, and not by chance."""
    final = run.assessment
    has_none = (final.num_samples > 0) & (final.at_answer.count == 0)
    if config.final is None:
        return has_none
    evidence = final.num_samples + final.at_start.count
    return has_none & ((evidence >= _MIN_FAILED_SAMPLES) | (run.stopping.blind > 0))


def _with_current_assessment(config: RunConfig, run: Run) -> Run:
    """An assessment from before the latest iterations says nothing."""
    old, dtype = run.assessment, run.assessment.rise.mean.dtype
    blank = blank_assessment(
        old.point, run.start, old.num_iters, dtype, config.outputs, config.is_fit
    )
    is_current = old.num_iters == run.state.num_iters
    final = select(is_current, old, blank)
    return run.replace(assessment=of_mean_residuals(final, config.space.num_residuals))


def _outputs(comparison: Comparison, returns: Array) -> dict[str, Array]:
    """The result's fields for the outputs, at the start if that is what it returns."""
    final = comparison.final
    if final.outputs_at_answer is None or final.outputs_at_start is None:
        return {}
    outputs = select(returns, final.outputs_at_start, final.outputs_at_answer)
    return {
        "_aux": xp.where(outputs.count > 0, outputs.mean, xp.nan),
        "_aux_stderr": comparison.stderr(outputs).astype(outputs.mean.dtype),
    }


def _is_noise_elsewhere(config: RunConfig, run: Run) -> Array | bool:
    """Whether the outputs vary but the value does not, as with a cost that is known."""
    final, own = run.assessment, config.solver._outputs(run.state)
    if own is None or final.outputs_at_answer is None:
        return False
    is_noisy = (final.outputs_at_answer.squares > 0).any() | (own.error > 0).any()
    return is_noisy & (final.at_start.squares == 0)


def judge(config: RunConfig, run: Run, cause: AnyArray) -> dict[str, Any]:
    run = _with_current_assessment(config, run)
    state, final, solver = run.state, run.assessment, config.solver
    past = history.closed(run.history, state.num_iters, state.num_evals, run.latest)
    seen = ~xp.isnan(past.value) & (past.num_iters > 0)
    last_seen = past.value[len(seen) - 1 - xp.argmax(seen[::-1])]
    last_seen = xp.where(seen.any(), last_seen, xp.nan).astype(final.rise.mean.dtype)
    fun = xp.where(final.at_answer.count > 0, final.at_answer.mean, last_seen)
    initial_fun = xp.where(final.at_start.count > 0, final.at_start.mean, xp.nan)

    failed = _is_undefined(config, run)
    x = config.space.allowed(_output(config, state, (run.stopping.blind > 0) | failed))
    started = state.num_iters > 0
    comparison = Comparison(config, run, past, fun)
    # Meeting a limit may well cost more than the start did.
    is_compared = started & (config.space.limits is None)
    is_worse = is_compared & comparison.is_worse(x, final.start, last_seen)
    is_flat = started & comparison.is_flat()
    is_imprecise = _lost_precision(config, run, past.smoothing.max())
    is_drowned = is_flat & comparison.is_coarse() & ~is_imprecise

    # Under limits the start is no refuge, as it may break them.
    keeps_start = solver.keeps_start and config.space.limits is None
    may_return = (final.at_start.count > 0) & keeps_start
    returns = may_return & (is_worse | is_flat | failed)
    x, fun = select(returns, (final.start, initial_fun), (x, fun))
    stderr = comparison.stderr(
        select(returns, final.at_start, final.at_answer),
        _is_noise_elsewhere(config, run),
    )

    not_finite = failed | (started & (run.stopping.blind == state.num_iters))
    stopped = run.stopping.status
    at_limit = state.num_iters >= config.budget.max_iters
    is_late = (cause == Status.MAX_TIME) & is_live(config, state, run.stopping)

    missed = breaches(config, run)
    is_broken = missed is not None and missed.is_clear.any()
    is_outside = ~config.space.holds_rounded(x)

    # Each line overrules those above it.
    status = xp.where(at_limit, np.int32(Status.MAX_ITERS), np.int32(Status.MAX_EVALS))
    for condition, reason in [
        (is_late, Status.MAX_TIME),
        (cause == Status.STOPPED, Status.STOPPED),
        (stopped == Status.CONVERGED, Status.CONVERGED),
        (started & (is_imprecise | is_drowned), Status.PRECISION_LOST),
        (is_outside | is_broken, Status.INFEASIBLE),
        (not_finite | (stopped == Status.NOT_FINITE), Status.NOT_FINITE),
        (is_worse & ~returns, Status.DIVERGED),
        (~started & ~at_limit, Status.BUDGET_TOO_SMALL),
        (cause == Status.UNFINISHED, Status.UNFINISHED),
        *((stopped == fatal, fatal) for fatal in _FATAL),
    ]:
        status = xp.where(condition, np.int32(reason), status)
    success = status < Status.UNFINISHED

    many = xp.maximum(state.num_evals // (2 * _MANY_DROPPED), 1)
    is_unmoved = success & started & (x == final.start).all() & ~is_worse
    is_above_report = (status == Status.STOPPED) & (
        fun - 3 * final.at_answer.stderr > last_seen
    )
    x_stderr = None
    if config.is_fit:
        x_stderr = standard_errors(final, fun, config.space.num_residuals)
    has_no_errors = success & (x_stderr is not None and xp.isnan(x_stderr).any())
    is_exhausted = (status == Status.CONVERGED) & solver._has_tried_everything(state)
    remarks = sum(
        xp.where(condition, np.int32(remark), np.int32(0))
        for condition, remark in [
            (is_drowned, Remark.FLAT),
            (is_exhausted, Remark.EXHAUSTED),
            (has_no_errors, Remark.NO_ERRORS),
            (is_late, Remark.OUT_OF_TIME),
            (is_unmoved, Remark.UNMOVED),
            (returns & is_worse, Remark.START_KEPT),
            (success & is_compared & comparison.is_higher() & ~returns, Remark.JITTER),
            (
                (status == Status.INFEASIBLE) & (cause == Status.STOPPED),
                Remark.CUT_SHORT,
            ),
            (is_outside, Remark.NO_WHOLE_POINT),
            (is_above_report & ~returns, Remark.ABOVE_REPORT),
            ((state.num_dropped >= many) & ~not_finite, Remark.MANY_DROPPED),
        ]
    )
    cost = xp.asarray(solver.cost(state)).astype(np.uint32)
    early = 0 if config.first_calls is None else config.first_calls.num_evals
    reserve = xp.maximum(cost // 99, least_reserve(solver))
    return _outputs(comparison, returns) | {
        "fun": fun,
        "fun_stderr": stderr.astype(fun.dtype),
        "initial_fun": initial_fun,
        "success": success,
        "num_evals": early + state.num_evals + final.num_evals,
        "infeasibility": safe_norm(state.point - config.space.project(state.point)),
        "history": past,
        "_point": x,
        "_x_stderr": x_stderr,
        "_breaches": missed,
        "_status": status,
        "_remarks": remarks,
        "_least_budget": cost + reserve + xp.asarray(early).astype(np.uint32),
    }


_FATAL = Status.DIVERGED, Status.INVALID_SETTING, Status.EMPTY_SET


def code(cause: Status | None) -> AnyArray:
    """`cause` is STOPPED, MAX_TIME or UNFINISHED if the host may have ended the run."""
    return np.int32(cause or RUNNING)


def as_result(config: RunConfig, run: Run, fields: dict[str, Any]) -> Result:
    return Result(
        **fields,
        _run=run,
        _solver=config.solver.identity(),
        _first_calls=config.first_calls,
        _outputs=config.outputs,
    )


def conclude(config: RunConfig, run: Run, cause: Status | None = None) -> Result:
    return as_result(config, run, compiled(judge)(config, run, code(cause)))
