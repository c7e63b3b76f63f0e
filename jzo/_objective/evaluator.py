"""Turns points into a black box's values: from its log, or else by calling it."""

import contextlib
import dataclasses
import functools
import logging
import math
import time
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jzo._core.layout import Layout
from jzo._core.pytree import PyTree
from jzo._objective import replies
from jzo._objective.blackbox import Blackbox
from jzo._objective.calls import Caller, Outcome, in_turn, submitted
from jzo._objective.log import Line, Log, numbers, plain
from jzo._objective.problem import (
    Problem,
    args_of,
    form_of,
    has_aux,
    is_random,
    outputs_of,
)
from jzo._objective.workers import Workers


class Batch(NamedTuple):
    """Evaluations to make.

    Attributes:
        points: flat, one in each row.
        seeds: the number of each one's sample.
        xi: their samples stacked, if the problem has `sample` or `data`.
    """

    layout: Layout
    fixed: tuple
    points: np.ndarray
    seeds: np.ndarray
    xi: PyTree


@dataclasses.dataclass
class Tally:
    """What the evaluations so far have taken.

    Attributes:
        recalled: how many came from the log.
        waited: the seconds that passed here while they were made.
        seconds: the sum of each one's own, where that is known, logged ones included.
    """

    recalled: int = 0
    waited: float = 0.0
    seconds: float = 0.0


class Evaluator:
    """A failure that is dropped gives NaN.

    Attributes:
        outputs: their layout, from the first reply if the problem does not know it.
        failure: the latest exception of the black box.
        failed_points: those of the call whose exception was passed on.
        plan: goes into each line of the log, so that a rerun can follow it.
    """

    def __init__(
        self, problem: Problem, blackbox: Blackbox, caller: Caller, log: Log | None
    ) -> None:
        self.blackbox = blackbox
        self.has_aux, self.outputs = has_aux(problem), outputs_of(problem)
        self.log, self.tally = log, Tally()
        self.failure: BaseException | None = None
        self.failed_points: np.ndarray | None = None
        self.plan: Line | None = None
        self._caller, self._is_random = caller, is_random(problem)
        self._form = form_of(problem)
        self._drops = blackbox.on_error == "drop"
        self._is_first = False  # whether the batch in hand has to show the outputs

    def __call__(self, batch: Batch) -> np.ndarray:
        """A value for each point, or with `has_aux` a row."""
        started, count = time.monotonic(), len(batch.points)
        self._is_first = self.has_aux and self.outputs is None
        found: list = [math.nan] * count
        wanted, lines = list(range(count)), []
        if self.log is not None:
            lines = self._lines(batch)
            wanted = [at for at in wanted if not self._recall(lines[at], found, at)]
            self.tally.recalled += count - len(wanted)
        if wanted:
            self._call(batch, wanted, lines, found)
        self.tally.waited += time.monotonic() - started
        if self.outputs is None:
            return np.array(found)
        rows = np.empty((count, 1 + self.outputs.size))
        for at, row in enumerate(found):
            rows[at] = row
        return rows

    def _arguments(self, batch: Batch, wanted: list[int]) -> tuple[list, list[tuple]]:
        """For each call, its row or its rows of the batch, and what it gets."""
        layout, fixed, points, seeds, xi = batch
        shares: list = wanted
        if self.blackbox.vectorized:
            shares = np.array_split(wanted, min(self.blackbox.workers, len(wanted)))
            trees = [layout.unflatten(points[one], fixed, widen=True) for one in shares]
            samples = [seeds[share] for share in shares]
        else:
            rows = slice(None) if len(wanted) == len(points) else wanted
            trees = layout.unflatten_rows(points[rows], fixed)
            samples = seeds[rows].tolist()
        if xi is not None:
            samples = [jax.tree.map(lambda x, at=at: x[at], xi) for at in shares]
        columns = (trees, samples) if self._is_random else (trees,)
        return shares, list(zip(*columns, strict=True))

    def _call(
        self, batch: Batch, wanted: list[int], lines: list[Line], found: list
    ) -> None:
        shares, calls = self._arguments(batch, wanted)
        is_vectorized = self.blackbox.vectorized
        is_bare = not is_vectorized and not self.has_aux
        # Of several exceptions the first in order is raised, whichever ends first.
        has_ended, fatal = [False] * len(calls), None
        with contextlib.closing(self._caller(calls)) as outcomes:
            for outcome in outcomes:
                number, reply, error, seconds = outcome
                share = shares[number] if is_vectorized else (shares[number],)
                self.tally.seconds += seconds or 0
                if error is None and is_bare:  # the usual case, kept quick
                    found[share[0]] = replies.as_value(reply)
                elif error is None:
                    for at, row in zip(share, self._rows(reply, share), strict=True):
                        found[at] = row
                elif not isinstance(error, Exception):
                    raise error
                elif self._drops:
                    self._drop(error)
                elif fatal is None or number < fatal[0]:
                    fatal = number, error
                if self.log is not None:
                    ended = [(lines[at], found[at]) for at in share]
                    self.log.write(self._finished(ended, outcome))
                has_ended[number] = True
                if fatal is not None and all(has_ended[: fatal[0]]):
                    self.failed_points = np.atleast_2d(batch.points[shares[fatal[0]]])
                    raise fatal[1]

    def _rows(self, reply: Any, share: Any) -> Any:
        if not self.has_aux:
            return replies.as_values(reply, len(share))
        count = len(share) if self.blackbox.vectorized else None
        rows, outputs = replies.host_rows(reply, count, self._form)
        replies.check_unchanged(outputs, self.outputs)
        self.outputs = self.outputs or outputs
        return rows

    def _drop(self, error: Exception) -> None:
        if self.failure is None:  # so that it is not a mystery
            message = "The black box failed. This and later failures are dropped."
            logging.getLogger("jzo").warning(message, exc_info=error)
        self.failure = error

    def _lines(self, batch: Batch) -> list[Line]:
        """What tells each evaluation from the others, before fun can change it."""
        trees = batch.layout.unflatten_rows(batch.points, batch.fixed)
        # A function without a seed may be noisy too, so it is told apart by sample.
        name = "seed" if self._is_random and batch.xi is None else "sample"
        return [
            {"point": plain(tree), "seed": None, name: seed}
            for tree, seed in zip(trees, batch.seeds.tolist(), strict=True)
        ]

    def _finished(self, ended: list[tuple[Line, Any]], outcome: Outcome) -> list[Line]:
        _, _, error, seconds = outcome
        shared: Line = {
            "value": None,
            "outputs": None,
            "seconds": None if seconds is None else seconds / len(ended),
            "error": None if error is None else _summary(error),
        }
        if error is not None:
            shared["dropped"] = self._drops
        if self.plan is not None:
            shared["plan"] = self.plan
        if self._is_first and error is None and self.outputs is not None:
            shared["form"] = replies.as_form(self.outputs)
        return [
            line | shared | ({} if error else self._written(row)) for line, row in ended
        ]

    def _written(self, row: Any) -> Line:
        if self.outputs is None:
            return {"value": plain(float(row))}
        outputs = self.outputs.unflatten(row[1:], ())
        return {"value": plain(row[0]), "outputs": plain(outputs)}

    def _recall(self, call: Line, found: list, at: int) -> bool:
        """Fills in `found[at]` from the log, if a line there will do."""
        assert self.log is not None
        lines = self.log.earlier(call)
        for line in lines:
            if (row := self._read(line)) is not None:
                lines.remove(line)
                found[at] = row
                self.tally.seconds += line["seconds"] or 0
                return True
        return False

    def former_calls(self) -> Iterator[tuple[Line, Any]]:
        """Each line of an earlier format that a rerun may take, with its reply."""
        for line in () if self.log is None else self.log.former_lines():
            if (row := self._read(line)) is not None:
                yield line, row

    def _read(self, line: Line) -> Any:
        if line["error"] is not None:  # one that ended a run is worth another try
            return math.nan if self._drops and line.get("dropped") else None
        (value,) = numbers(line["value"])
        if not self.has_aux:
            return value
        outputs = self.outputs or replies.from_form(line.get("form"))
        if outputs is None or line["outputs"] is None:
            return None
        # Where the outputs have a None, `plain` has one that is no number.
        places = plain(outputs.unflatten(np.arange(outputs.size, dtype=float), ()))
        known, flat = (np.array([*numbers(one)]) for one in (places, line["outputs"]))
        if _keys(places) != _keys(line["outputs"]):
            return None
        self.outputs = outputs
        return np.append(value, flat[~np.isnan(known)])


def _summary(error: BaseException) -> str:
    """Its type and message. Those of a SyntaxError follow some indented lines."""
    parts = traceback.format_exception_only(error)
    return next(part for part in parts if not part.startswith(" ")).strip()


def _keys(tree: Any) -> Any:
    """JSON without its numbers."""
    if isinstance(tree, dict):
        return [(key, _keys(child)) for key, child in tree.items()]
    return list(map(_keys, tree)) if isinstance(tree, list) else None


@contextlib.contextmanager
def open_evaluator(problem: Problem, blackbox: Blackbox) -> Iterator[Evaluator]:
    """Workers and the log live as long as this context. An executor is left open."""
    job = blackbox.fn, args_of(problem)
    with contextlib.ExitStack() as stack:
        caller: Caller = functools.partial(in_turn, *job)
        if blackbox.executor is not None:
            is_logged = blackbox.log is not None
            caller = functools.partial(submitted, blackbox.executor, is_logged, *job)
        elif blackbox.workers > 1 or blackbox.timeout is not None:
            workers = Workers(blackbox.workers, blackbox.timeout, *job)
            caller = stack.enter_context(contextlib.closing(workers))
        log = None
        if blackbox.log is not None:
            log = stack.enter_context(contextlib.closing(Log(blackbox.log)))
        yield Evaluator(problem, blackbox, caller, log)
