"""Runs an update rule whose values of F arrive from outside.

A rule is a pure function that calls its oracle a fixed number of times. So it is
replayed: the values known so far answer its first calls, and the next call becomes
the request. With all of them answered, the replay is the iteration.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._compile.cache import compiled
from jzo._core.arrays import in_numpy, xp
from jzo._core.pytree import AnyArray
from jzo._estimator.oracle import Oracle
from jzo._estimator.queries import LASTING, Query
from jzo._run import history, verdict
from jzo._run.differences import stencil_at
from jzo._run.loop import position
from jzo._run.records import Run, RunConfig, blank_assessment, row_shape
from jzo._run.stopping import observe
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.iteration import iterate

P = ParamSpec("P")
R = TypeVar("R")

_GROUP_NUMBERS = 2**22  # the most coordinates of probes to hold at a time
_MIN_CAPACITY = 1024


@functools.cache
def _host() -> Any:
    """The CPU, unless JAX has been told to do without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_host(function: Callable[P, R], solver: Solver | None = None) -> Callable[P, R]:
    """Computes in float64 on the CPU, for one call and for this thread alone.

    For a solver that can, it computes in NumPy.
    """
    is_direct = solver is not None and solver._asks_and_tells

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True), jax.default_device(_host()), in_numpy(is_direct):
            return function(*args, **kwargs)

    return call


class _Unanswered(Exception):
    pass


class _Replay(Oracle):
    def __init__(self, answers: tuple[Array, ...], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._answers = iter(answers)

    def announce(self, query: Query) -> None:
        table = next(self._answers, None)
        if table is None:
            raise _Unanswered(query)
        self._table = table

    def values(self, query: Query, first: AnyArray, drawn: Any) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(self._table, first, query.sampler.chunk)
        return rows[:, 0], rows[:, 1]


def _chunk(space: ScaledSpace, query: Query, first: AnyArray) -> tuple[Array, Array]:
    """The two points of each pair, one after the other, and the index of their ξ."""
    points = jnp.stack([query.points(space, first, sign, None) for sign in (1, -1)], 1)
    samples = [
        jnp.broadcast_to(query.samples_at(first, sign), len(points)) for sign in (1, -1)
    ]
    return points.reshape(2 * len(points), -1), jnp.stack(samples, 1).ravel()


_later_chunk = on_host(compiled(_chunk))


def _replayed(
    config: RunConfig, run: Run, answers: tuple[AnyArray, ...]
) -> tuple[Any, Any]:
    """The run one iteration on and its position, if `answers` suffice for that.

    And in any case the next query with its first chunk.
    """
    state = run.state
    sampler = state.sampler.fitted(state.layout.shapes)
    oracle = _Replay(answers, config.space, sampler, state.key, state.num_iters)
    try:
        new, info = iterate(config.solver, oracle, config.space, state)
    except _Unanswered as request:
        (query,) = request.args
        return None, (query, _chunk(config.space, query, 0))
    past = history.record(
        run.history, state.num_iters, new.num_evals, info, jnp.array(True)
    )
    stopping = observe(config, run.stopping, new, info)
    run = run.replace(state=new, stopping=stopping, latest=info, history=past)
    return (run, position(config, run)), _replayed(config, run, ())[1]


_replay = on_host(compiled(_replayed))


@compiled
def _final_request(config: RunConfig, run: Run) -> tuple[Array, ...]:
    """The answer and start as rows, the samples, the rows wanted and the iteration."""
    ends, state = xp.stack(verdict.ends(config, run)), run.state
    return ends, *verdict.final_samples(config, state), verdict.fresh_iteration(state)


class Request(NamedTuple):
    """Evaluations to make, as groups of flat points with the index of each one's ξ."""

    iteration: AnyArray
    groups: Iterator[tuple[np.ndarray, np.ndarray]]


class Dialogue:
    """Alternates `request` and `reply` until the run has been assessed.

    Attributes:
        run: the run after its last whole iteration.
        told: the replies so far in the current iteration.
        position: the iterations, evaluations and whether any are to come.
    """

    def __init__(self, config: RunConfig, run: Run, told: tuple = ()) -> None:
        self.config, self.run, self.told = config, run, tuple(told)
        self.position = self._computed(compiled(position)).tolist()
        self._asked: Any = None

    def _computed(self, function: Callable, *more: Any) -> Any:
        """As NumPy, since JAX arrays would lose float64 at their next use."""
        found = on_host(function, self.config.solver)(self.config, self.run, *more)
        return jax.device_get(found)

    def fork(self) -> "Dialogue":
        """A copy whose replies leave this one as it is."""
        return copy.copy(self)

    @property
    def is_iterating(self) -> bool:
        return bool(self.position[2])

    @property
    def is_assessed(self) -> bool:
        return int(self.run.assessment.num_iters) == self.position[0]

    @property
    def _group_size(self) -> int:
        return max(_GROUP_NUMBERS // self.run.state.layout.size, 1)

    def request(self) -> Request:
        group = self._group_size
        if not self.is_iterating:
            final = self._computed(_final_request)
            ends, count, sides, iteration = final
            total = count * sides
            parts = np.split(np.arange(total), range(group, total, group))
            groups = ((ends[part % sides], part // sides) for part in parts)
            return Request(iteration, groups)
        return self._next_request()

    def skip_empty_requests(self) -> None:
        """Does the iterations whose points are all known already."""
        while self.config.solver._asks_and_tells and self.is_iterating:
            if any(len(points) for points, _ in self.request().groups):
                return
            self.reply(np.zeros((0, *row_shape(self.config.outputs))))

    def _next_request(self) -> Request:
        group = self._group_size
        self._asked = self._asked or _replay(self.config, self.run, self._tables())[1]
        while int(self._asked[0].size) == 0:  # an iteration has one that is not empty
            self.told = (*self.told, np.zeros(0))
            self._asked = _replay(self.config, self.run, self._tables())[1]
        query, first_chunk = self._asked
        count = 2 * int(query.size)
        return Request(query.iteration, self._groups(query, first_chunk, count, group))

    def _groups(
        self, query: Query, chunk: tuple, count: int, group: int
    ) -> Iterator[Any]:
        held: list[list[np.ndarray]] = []
        stride = 2 * query.sampler.chunk
        for start in range(0, count, stride):
            if start:
                chunk = _later_chunk(self.config.space, query, np.int32(start // 2))
            held.append([np.asarray(part)[: count - start] for part in chunk])
            if len(held) * stride >= group or start + stride >= count:
                yield tuple(map(np.concatenate, zip(*held, strict=True)))
                held = []

    def reply(self, values: np.ndarray) -> None:
        """Takes a float64 value, or a row, for each evaluation of the last request."""
        if not self.is_iterating:
            self._assess(values)
        else:
            self._take_reply(values)

    def _take_reply(self, values: np.ndarray) -> None:
        told = (*self.told, values)
        advanced, asked = _replay(self.config, self.run, self._tables(told))
        if advanced is not None:
            self.position = np.asarray(advanced[1]).tolist()
            self.run, self.told, self._asked = advanced[0], (), asked
            return
        self.told, self._asked = told, asked
        if int(asked[0].size) == 0:
            self.reply(np.zeros(0))

    def _assess(self, values: np.ndarray) -> None:
        (x, start), count, sides, _ = self._computed(_final_request)
        outputs, num_iters = self.config.outputs, np.int32(self.position[0])
        row = row_shape(outputs)
        table = np.full((2, count, *row), np.nan)
        table[:sides] = values.reshape(count, sides, *row).swapaxes(0, 1)
        is_fit = self.config.is_fit
        blank = blank_assessment(x, start, num_iters, np.float64, outputs, is_fit)
        with np.errstate(all="ignore"):
            self.run = self.run.replace(assessment=blank.including(table, sides))

    def take_differences(self, evaluate: Callable[..., np.ndarray]) -> None:
        """Adds a fit's standard errors to an assessed run.

        Args:
            evaluate: gives rows for an iteration, flat points and their samples.
        """
        x, size = self.result()._point, self.config.space.num_residuals
        iteration = self._computed(_final_request)[-1]
        with jax.enable_x64(True), in_numpy():
            stencil = stencil_at(self.config, jax.device_get(self.run), x)
        count, replicas = int(stencil.size), int(stencil.replicas)
        changes = stencil.no_changes()
        group = max(_GROUP_NUMBERS // (count * (size + len(x))), 1)
        for first in range(0, replicas, group):
            samples = np.arange(first, min(first + group, replicas))
            points = np.tile(stencil.points[:count], (len(samples), 1))
            rows = evaluate(iteration, points, samples.repeat(count))[:, 1 : 1 + size]
            table = np.full((len(stencil.points), size), np.nan)
            with in_numpy():
                for part in np.split(rows, len(samples)):
                    table[:count] = part
                    changes = changes.including(stencil.changes(table))
        with in_numpy():
            final = stencil.added_to(self.run.assessment, changes)
        self.run = self.run.replace(assessment=final)

    def _tables(self, told: tuple | None = None) -> tuple[np.ndarray, ...]:
        """The replies as (plus, minus) rows, padded so that few shapes are compiled."""
        state = self.run.state
        chunk = state.sampler.fitted(state.layout.shapes).chunk
        tables = []
        for values in self.told if told is None else told:
            capacity = _MIN_CAPACITY
            while capacity < len(values) + chunk:
                capacity *= 8
            table = np.zeros((capacity, 2, *row_shape(self.config.outputs)))
            table.reshape(-1)[: values.size] = values.ravel()
            tables.append(table)
        return tuple(tables)

    def seeds(self, iteration: AnyArray, samples: np.ndarray) -> np.ndarray:
        """A seed below 2**31 for each sample. No two samples of a run share one.

        An iteration has fewer samples than evaluations, so counting on from the
        evaluations before it gives distinct numbers. Lasting samples count down from
        the top. Each step below is a bijection on 31 bits, which keeps the numbers
        distinct and scatters them by the key.
        """
        mask = 2**31 - 1
        seeds, is_lasting = samples.astype(np.int64), int(iteration) == LASTING
        seeds = mask - seeds if is_lasting else seeds + self.position[1]
        for word in np.asarray(self.run.state.key).tolist()[:3]:
            seeds = ((seeds + word) & mask) * 0x2C1B3C6D & mask
            seeds ^= seeds >> 15
        return seeds

    def rehearse(self) -> None:
        """Compiles what the end of the run needs."""
        self._computed(_final_request)
        self.result()

    def result(self, cause: Any = None) -> Any:
        return self._computed(verdict.conclude, cause)
