"""Takes the calls that an earlier `auto` or `surrogate` logged as evaluations made.

The present rule asks for other points, so it cannot replay them. A line of format 1
names neither its run nor its iteration, but both can be told from its seed.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jzo._core.budget import UNLIMITED
from jzo._core.layout import Layout
from jzo._core.pytree import AnyArray
from jzo._objective.evaluator import Evaluator
from jzo._objective.log import plain
from jzo._run import history
from jzo._run.checkpoint.former.rules import RESTART_SAMPLES, noise_findings
from jzo._run.host.dialogue import on_host
from jzo._run.records import Run, RunConfig
from jzo._solvers.default.goal import goal_of
from jzo._solvers.default.incumbent import Incumbent, first_incumbent
from jzo._solvers.default.resuming import restarted
from jzo._solvers.default.solver import Auto, Surrogate

_MASK = 2**31 - 1
_OTHER_SAMPLES = (
    2**30
)  # no run reaches it, so the trials number passing samples from it


class Calls(NamedTuple):
    """A row for each call.

    Attributes:
        numbers: that of a lasting sample, which only the model and the first calls had.
            Any other sample counted on from the evaluations before its iteration.
    """

    points: AnyArray
    rows: AnyArray
    numbers: np.ndarray
    is_lasting: np.ndarray

    def taken(self, index: Any) -> "Calls":
        return Calls(*(column[index] for column in self))


def with_former_calls(config: RunConfig, evaluator: Evaluator | None, run: Run) -> Run:
    """The run, caught up with a log of format 1 if it has one that is ahead of it."""
    if evaluator is None or evaluator.log is None or not evaluator.log.has_former_lines:
        return run
    is_finished = run.assessment.num_iters == run.state.num_iters
    if not isinstance(config.solver, Auto) or config.space.num_residuals or is_finished:
        return run
    return on_host(_caught_up, config.solver)(config, evaluator, run)


def _caught_up(config: RunConfig, evaluator: Evaluator, run: Run) -> Run:
    calls, state, budget = (
        _of_this_run(config, evaluator, run),
        run.state,
        config.budget,
    )
    if calls is None:
        return run
    is_noisy = _shows_noise(calls)
    early = 0 if config.first_calls is None else int(config.first_calls.num_evals)
    calls = calls.taken(slice(early, None))
    calls, final = _without_final_values(config, calls, np.asarray(run.start))

    done = int(state.num_evals)
    ends = [end for end in _iteration_ends(config, calls) if end > done]
    ends = ends[: max(int(budget.max_iters) - int(state.num_iters), 0)]
    last = min(ends[-1] if ends else done, int(budget.max_evals))
    if last <= done:
        return run
    ends = [end for end in ends if end < last] + [last]
    is_whole = last == len(calls.rows)
    least_budget, evals, answer = run.stopping.least_budget, last, None
    if final is not None and is_whole:
        # With this count and answer, the final values are found in the log.
        evals, answer = int(final.numbers.min()), final
        least_budget = np.int32(min(evals + _cost(config, calls), UNLIMITED))

    new = calls.taken(slice(done, last))
    run = _with_history(run, new, np.subtract(ends, done), is_noisy)
    stopping = run.stopping.replace(least_budget=least_budget, has_varied=np.True_)
    state = _with_calls(config, run.state, new, answer, is_noisy)
    state = state.replace(
        num_evals=np.int32(evals),
        next_sample=np.int32(max(state.next_sample, early + len(calls.rows) + 1)),
    )
    findings = noise_findings(is_noisy) | {"outputs.unit": _ranges(calls.rows)}
    state = restarted(config.solver, config.space, state, findings)  # type: ignore[arg-type]
    return run.replace(state=state, stopping=stopping)


def _of_this_run(config: RunConfig, evaluator: Evaluator, run: Run) -> Calls | None:
    """Those with this key and this form of x, if they began at this start."""
    state, found = run.state, []
    reader = _PointReader(state.layout, jax.device_get(state.fixed))
    goal = goal_of(config.space)
    for line, reply in evaluator.former_calls():
        if (point := reader.read(line["point"])) is not None:
            row = np.broadcast_to(np.ravel(reply)[: goal.columns], goal.columns)
            found.append((point, row, line.get("sample", line["seed"])))
    if not found:
        return None
    columns: list[AnyArray] = [np.array(one) for one in zip(*found, strict=True)]
    points, rows, seeds = columns
    numbers = _unscattered(seeds, state.key)
    is_lasting = numbers > _MASK // 2
    numbers = np.where(is_lasting, _MASK - numbers, numbers)
    # Under another key, the numbers come out all over their range.
    is_own = np.where(is_lasting, numbers % RESTART_SAMPLES, numbers) <= len(numbers)
    calls = Calls(points, goal.cleaned(rows), numbers, is_lasting).taken(is_own)
    first = calls.points[calls.numbers == 0]
    starts = run.start, state.incumbent.point  # a model began at the best known point
    return calls if any(_is_at(first, start).any() for start in starts) else None


class _PointReader:
    """Finds the variables in a point as the log has it."""

    def __init__(self, layout: Layout, fixed: tuple) -> None:
        places = np.arange(layout.size, dtype=layout.dtype)
        self._dtype = layout.dtype
        self._template, shifted = (
            dict(_leaves(plain(layout.unflatten(flat, fixed, widen=True))))
            for flat in (places, places + 1)
        )
        moved = (path for path, leaf in self._template.items() if leaf != shifted[path])
        self._variables = sorted(moved, key=self._template.__getitem__)

    def read(self, point: Any) -> np.ndarray | None:
        """None if it differs from x0 in structure, or in leaves that do not move."""
        leaves = dict(_leaves(point))
        values = {path: leaves.get(path) for path in self._variables}
        if leaves != self._template | values:
            return None
        flat = np.array(list(values.values()), self._dtype)
        return flat if np.isfinite(flat).all() else None


def _leaves(tree: Any, path: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    if not isinstance(tree, dict | list):
        yield path, tree
        return
    for key, child in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield from _leaves(child, (*path, key))


def _unscattered(seeds: np.ndarray, key: Any) -> np.ndarray:
    """The inverse of what `Dialogue.seeds` did to a number."""
    numbers, inverse = seeds.astype(np.int64), pow(0x2C1B3C6D, -1, _MASK + 1)
    for word in np.asarray(key).tolist()[2::-1]:
        numbers = numbers ^ (numbers >> 15) ^ (numbers >> 30)
        numbers = (numbers * inverse - word) & _MASK
    return numbers


def _is_at(points: np.ndarray, point: Any) -> np.ndarray:
    return np.isclose(points, point, 16 * np.finfo(points.dtype).eps, 0).all(1)


def _visits(calls: Calls) -> tuple[np.ndarray, np.ndarray]:
    """For each call, the first one at its point, and how many there were."""
    _, first, inverse, counts = np.unique(
        calls.points, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    return first[inverse.ravel()], counts[inverse.ravel()]


def _shows_noise(calls: Calls) -> bool:
    calls = calls.taken(np.isfinite(calls.rows[:, 0]))
    rounding = 8 * np.finfo(calls.points.dtype).eps * abs(calls.rows)
    return bool((abs(calls.rows - calls.rows[_visits(calls)[0]]) > rounding).any())


def _model_cost(config: RunConfig, n: int) -> int:
    solver: Any = config.solver
    usual = 1 if isinstance(solver, Surrogate) else max(n // 8, 1)
    return 2 * (solver.batch_size or usual)


def _iteration_ends(config: RunConfig, calls: Calls) -> list[int]:
    """The count of calls after each iteration."""
    # The numbers of one iteration are consecutive, and fewer than its calls.
    numbers = np.unique(calls.numbers[~calls.is_lasting])
    firsts = numbers[np.diff(numbers, prepend=-2) > 1]
    cost = _model_cost(config, calls.points.shape[1])
    labels = np.where(
        calls.is_lasting,
        -1 - (np.cumsum(calls.is_lasting) - 1) // cost,
        np.searchsorted(firsts, calls.numbers, "right"),
    )
    sizes = (len(list(group)) for _, group in itertools.groupby(labels))
    return list(itertools.accumulate(sizes))


def _cost(config: RunConfig, calls: Calls) -> int:
    """About what the old rule's next iteration would have cost."""
    return int(np.diff([0, *_iteration_ends(config, calls)]).max(initial=0))


def _without_final_values(
    config: RunConfig, calls: Calls, start: np.ndarray
) -> tuple[Calls, Calls | None]:
    """The calls of the iterations, and if the run ended, its last ones at the answer.

    Each of the final samples served the answer and, if the budget allowed, the start.
    """
    numbers = np.where(calls.is_lasting, -2, calls.numbers)
    cut, lowest = len(numbers), numbers[-1:].max(initial=-2)
    if lowest < 0:
        return calls, None
    block = set(numbers[numbers >= 0].tolist())
    while lowest - 1 in block:
        lowest -= 1
    while cut and numbers[cut - 1] >= lowest:
        cut -= 1
    before, last = calls.taken(slice(cut)), calls.taken(slice(cut, None))
    is_start = _is_at(last.points, start)
    final = last if is_start.all() else last.taken(~is_start)
    is_one_point = (final.points == final.points[0]).all()
    if not cut or not is_one_point or np.bincount(last.numbers - lowest).max() > 2:
        return calls, None
    # A lone call may also be the first of an iteration, if the budget had room for one.
    has_room = lowest + _cost(config, before) <= config.budget.max_evals
    return (calls, None) if len(last.rows) == 1 and has_room else (before, final)


def _ranges(rows: np.ndarray) -> np.ndarray:
    rows = rows[np.isfinite(rows[:, 0])]
    return np.ptp(rows, axis=0) if len(rows) else np.zeros(rows.shape[1])


def _with_history(run: Run, calls: Calls, ends: np.ndarray, is_noisy: bool) -> Run:
    """The log has none of an iteration's settings, so only its value is true."""
    state, past, info, least = run.state, run.history, run.latest, np.inf
    iters, evals, dropped = state.num_iters, state.num_evals, state.num_dropped
    unknown = info.replace(residual=0, error=np.inf, learning_rate=0, smoothing=1)
    is_done: AnyArray = np.True_
    for values in np.split(calls.rows[:, 0], ends[:-1]):
        finite = values[np.isfinite(values)]
        least = min(least, values.min())
        value = np.nan if not len(finite) else finite.mean() if is_noisy else least
        info = unknown.replace(value=value, batch_size=len(values) // 2)
        info = info.typed(state.point.dtype)
        evals = evals + np.int32(len(values))
        past = history.record(past, iters, evals, info, is_done)
        iters = iters + np.int32(1)
        pairs = np.isinf(values[: len(values) // 2 * 2]).reshape(-1, 2)
        dropped = dropped + pairs.any(1).sum(dtype=np.int32)
    state = state.replace(num_iters=iters, num_dropped=dropped)
    return run.replace(state=state, history=past, latest=info)


def _with_calls(
    config: RunConfig, state: Any, calls: Calls, final: Calls | None, is_noisy: bool
) -> Any:
    """With them as trials, and with their answer as its own."""
    trials = state.trials
    if trials is not None:
        samples = calls.numbers + np.where(calls.is_lasting, 0, _OTHER_SAMPLES)
        is_new = np.ones(len(samples), bool)
        trials = trials.update(calls.points, calls.rows, samples, np.int32(1), is_new)
    if final is not None:
        incumbent = _mean_of(final)
    elif is_noisy:
        incumbent = _most_trusted(calls, state.incumbent)
    else:
        goal, old = goal_of(config.space), state.incumbent
        rows: AnyArray = np.vstack([old.row, calls.rows])
        outputs = goal.first_outputs()
        best = goal.best(rows, outputs and outputs.replace(unit=_ranges(rows)))
        incumbent = first_incumbent(calls.points[best - 1], rows[best]) if best else old
    point = incumbent.point
    return state.replace(
        trials=trials, incumbent=incumbent, point=point, last_good=point
    )


def _mean_of(calls: Calls) -> Incumbent:
    """Of calls at one point."""
    rows = calls.rows[np.isfinite(calls.rows[:, 0])]
    return first_incumbent(
        calls.points[0], rows.mean(0) if len(rows) else calls.rows[0]
    )


def _most_trusted(calls: Calls, otherwise: Incumbent) -> Incumbent:
    """The least value is a lucky one. The old rule kept returning to its best point."""
    calls = calls.taken(np.isfinite(calls.rows[:, 0]))
    first, counts = _visits(calls)
    if not (counts > 1).any():
        return otherwise
    return _mean_of(calls.taken(first == first[counts > 1].max()))
