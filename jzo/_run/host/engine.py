"""Answers a dialogue by calling a black box."""

import copy
from typing import Any

import jax
import numpy as np

from jzo._compile.cache import compiled
from jzo._core.budget import Budget
from jzo._core.pytree import PyTree, reveal
from jzo._objective.blackbox import FAILED, Evaluator
from jzo._objective.problem import (
    Problem,
    blackbox_of,
    check_value,
    draw_samples,
    with_staged_sample,
    without_geometry,
)
from jzo._run.host.dialogue import Dialogue, on_host
from jzo._run.records import Run, RunConfig
from jzo._sets.scaled_space import ScaledSpace

_draw_samples = compiled(draw_samples)
_OUTSIDE = (
    "jzo: fun was called at a probe outside the constraint set. If it is not defined "
    "there, pass keep_feasible=True."
)


@on_host
@compiled
def _projections(space: ScaledSpace, points: Any) -> Any:
    return jax.vmap(space.project)(points)


def as_value(value: Any) -> float:
    """One real number, from whatever a Python function returns for one."""
    if isinstance(value, float):
        return value
    if hasattr(value, "__float__") and not hasattr(value, "shape"):
        return float(value)
    if hasattr(value, "__array__"):
        value = np.asarray(value)
    check_value(value)
    return float(np.reshape(value, ()))


def _as_values(values: Any, count: int) -> np.ndarray:
    if values is FAILED:
        return np.full(count, FAILED)
    array = np.asarray(values)
    if array.shape not in ((count,), (count, 1)) or array.dtype.kind not in "fiub":
        raise TypeError(
            f"A vectorized black box must return one real number for each of its "
            f"{count} points, but returned {array.dtype} values of shape {array.shape}."
        )
    return array.reshape(count).astype(float)


class HostEngine:
    """Runs a black box, one iteration for each `advance`."""

    is_shared = False
    calls_python = True

    def __init__(
        self, config: RunConfig, problem: Problem, evaluate: Evaluator
    ) -> None:
        self.config, self.evaluate = config, evaluate
        self.blackbox: Any = blackbox_of(problem)
        self.args, self.takes_seed = reveal(problem._args), problem._is_random
        self.source = None
        if problem._sample is not None or problem._data is not None:
            self.source = with_staged_sample(without_geometry(problem))
            self.source._fun = self.source._args = None
        self._dialogue: Dialogue | None = None

    def _dialogue_at(self, run: Run) -> Dialogue:
        if self._dialogue is None or self._dialogue.run is not run:
            self._dialogue = Dialogue(self.config, run)
            self.fixed = jax.device_get(run.state.fixed)
        return self._dialogue

    def _results(self, calls: list[tuple], points: Any) -> list:
        """Makes the calls. `points` has the point, or the points, of each."""
        results: list = []
        try:
            self.evaluate(calls, results)
        except Exception as error:
            if self._is_outside(np.atleast_2d(points[len(results)])):
                error.add_note(_OUTSIDE)
            raise
        return results

    def _is_outside(self, points: np.ndarray) -> bool:
        space = self.config.space
        if space.region is None or space.keep_feasible:
            return False
        nearest = np.asarray(_projections(space, points))
        return not np.allclose(nearest, points, 16 * np.finfo(points.dtype).eps, 0)

    def _values(self, points: np.ndarray, xi: PyTree, layout: Any) -> Any:
        def call(x: PyTree, rows: Any) -> tuple:
            if not self.takes_seed:
                return (x, *self.args)
            if self.source is not None:
                return (x, jax.tree.map(lambda leaf: leaf[rows], xi), *self.args)
            return (x, xi[rows], *self.args)

        if not self.blackbox.vectorized:
            xi = xi.tolist() if self.source is None else xi
            trees = layout.unflatten_rows(points, self.fixed)
            calls = [call(x, row) for row, x in enumerate(trees)]
            return [as_value(value) for value in self._results(calls, points)]
        shares = np.array_split(np.arange(len(points)), self.blackbox.workers)
        shares = [share for share in shares if len(share)]
        parts = [points[share] for share in shares]
        trees = (layout.unflatten(part, self.fixed, widen=True) for part in parts)
        replies = self._results(list(map(call, trees, shares)), parts)
        return np.concatenate(list(map(_as_values, replies, map(len, shares))))

    def _samples(
        self, dialogue: Dialogue, iteration: Any, samples: np.ndarray
    ) -> PyTree:
        if self.source is None:
            return dialogue.seeds(iteration, samples)
        where = dialogue.run.state.key, iteration
        padded = np.resize(samples, 2 ** len(samples).bit_length()).astype(np.int32)
        if self.source._data is None:
            return jax.device_get(_draw_samples(self.source, *where, padded))
        # Rows are picked here, so that the data keep their own types.
        data, indexer = self.source._data, copy.copy(self.source)
        indexer._data = np.arange(len(jax.tree.leaves(data)[0]), dtype=np.int32)
        rows = np.asarray(_draw_samples(indexer, *where, padded))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], data)

    def _exchange(self, dialogue: Dialogue) -> None:
        request, layout = dialogue.request(), dialogue.run.state.layout
        parts = [
            self._values(
                points, self._samples(dialogue, request.iteration, index), layout
            )
            for points, index in request.groups
        ]
        dialogue.reply(np.concatenate(parts))

    def advance(self, run: Run, pause: Budget) -> tuple[Run, Any]:
        dialogue = self._dialogue_at(run)
        while dialogue.is_iterating and dialogue.run is run:
            self._exchange(dialogue)
        return dialogue.run, dialogue.position

    def result(self, run: Run, cause: Any, assess: bool = False) -> Any:
        dialogue = self._dialogue_at(run)
        if assess:
            dialogue.position[2] = False  # a callback may have stopped a live run
            self._exchange(dialogue)
        return dialogue.result(cause)

    def exposed(self, tree: PyTree) -> PyTree:
        return jax.device_get(tree)
