"""Answers a dialogue by calling a black box."""

import functools
from typing import Any

import jax
import numpy as np

from jzo._compile.cache import compiled
from jzo._core.budget import Budget
from jzo._core.pytree import AnyArray, PyTree
from jzo._objective.evaluator import Batch, Evaluator
from jzo._objective.source import Source
from jzo._run.host.dialogue import Dialogue, on_host
from jzo._run.host.direct import open_dialogue
from jzo._run.records import Run, RunConfig, row_shape
from jzo._sets.scaled_space import ScaledSpace

_OUTSIDE = (
    "jzo: fun was called at a probe outside the constraint set. If it is not defined "
    "there, pass keep_feasible=True."
)


@on_host
@compiled
def _projections(space: ScaledSpace, points: Any) -> Any:
    return jax.vmap(space.project)(points)


class HostEngine:
    """Runs a black box, one iteration for each `advance`."""

    is_shared = False
    calls_python = True

    def __init__(self, config: RunConfig, source: Source, evaluator: Evaluator) -> None:
        self.config, self.source, self.evaluator = config, source, evaluator
        self._dialogue: Dialogue | None = None

    def reconfigure(self, config: RunConfig) -> None:
        self.config, self._dialogue = config, None

    def rehearse(self, run: Run) -> None:
        """Compiles the end of the run."""
        self._dialogue_at(run).rehearse()

    def _dialogue_at(self, run: Run) -> Dialogue:
        if self._dialogue is None or self._dialogue.run is not run:
            self._dialogue = open_dialogue(self.config, run)
            self.fixed = jax.device_get(run.state.fixed)
        return self._dialogue

    def evaluate(
        self, run: Run, iteration: AnyArray, points: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """A value or a row for each flat point, under these samples of an iteration."""
        if not len(points):
            return np.zeros((0, *row_shape(self.config.outputs)))
        seeds = self._dialogue_at(run).seeds(iteration, samples)
        xi = self.source.draw(run.state.key, iteration, samples)
        try:
            return self.evaluator(
                Batch(run.state.layout, self.fixed, points, seeds, xi)
            )
        except Exception as error:
            failed = self.evaluator.failed_points
            if failed is not None and self._is_outside(failed):
                error.add_note(_OUTSIDE)
            raise

    def _is_outside(self, points: np.ndarray) -> bool:
        space = self.config.space
        if space.region is None or space.keep_feasible:
            return False
        nearest = np.asarray(_projections(space, points))
        return not np.allclose(nearest, points, 16 * np.finfo(points.dtype).eps, 0)

    def _exchange(self, dialogue: Dialogue) -> None:
        iteration, groups = dialogue.request()
        parts = [self.evaluate(dialogue.run, iteration, *group) for group in groups]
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
            if self.config.differences is not None:
                dialogue.take_differences(
                    functools.partial(self.evaluate, dialogue.run)
                )
        return dialogue.result(cause)

    def exposed(self, tree: PyTree) -> PyTree:
        return jax.device_get(tree)
