"""A run in which the user makes the evaluations."""

import dataclasses
import hashlib
import os
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jzo._core.front_end import front_end
from jzo._core.placement import unplaced
from jzo._core.pytree import Numeric, PyTree
from jzo._core.status import Status
from jzo._objective.blackbox import blackbox
from jzo._objective.problem import Problem
from jzo._objective.replies import as_value
from jzo._run.checkpoint import migration
from jzo._run.checkpoint.saves import FORMAT_VERSION
from jzo._run.checkpoint.store import Store
from jzo._run.host.dialogue import on_host
from jzo._run.host.direct import open_dialogue
from jzo._run.preparation import prepare
from jzo._run.result import Result
from jzo._run.verdict import reopened
from jzo._solvers.default.solver import solver_or_default
from jzo._solvers.held import warn_of_held_integers
from jzo._solvers.interface import Solver

# Another AskTell holds the folder only while it loads or saves, so wait that long.
_PATIENCE_SECONDS = 2


@dataclasses.dataclass(frozen=True)
class Ask:
    """Points at which F is wanted.

    Attributes:
        points: each in the structure of x0. `len(ask)` counts them.
        seeds: an int for each point. Points with equal seeds should share their ξ.
        id: names this ask. `tell` takes it in place of the `Ask`.
    """

    points: list[PyTree]
    seeds: list[int]
    id: str

    def __len__(self) -> int:
        return len(self.points)


def _elsewhere(x: PyTree, seed: int) -> float:
    """The signature of the objective, which is never called here."""
    raise NotImplementedError


class AskTell:
    """Any solver, turned inside out: it asks for values of F and waits to be told.

    It takes the same steps as `minimize` on a black box. Its arguments are some of
    those of `minimize`, and mean the same. It takes one number for each point, so it
    has no `has_aux` or `subject_to`. The last ask is for the fresh values that make
    `result().fun` and `initial_fun`.

    With `checkpoint`, the run is saved at every `tell`. An ask depends only on what
    was told before it, so a later process that makes an `AskTell` with the same
    arguments can `tell` the values for an ask that an earlier one gave out. The
    object can also be pickled at any time. One that another has overtaken in the same
    folder refuses to `tell`.

    Examples:
        >>> import jzo
        >>> run = jzo.AskTell([0.0, 0.0], key=0, max_evals=80)
        >>> while not run.done:
        ...     ask = run.ask()
        ...     run.tell(ask, [((x - 1) ** 2).sum() for x in ask.points])
        >>> print(run.result().x.round(3))
        [1. 1.]
    """

    @front_end
    def __init__(
        self,
        x0: PyTree,
        *,
        key: Any,
        constraint: Any = None,
        solver: Solver | None = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        keep_feasible: bool | None = None,
        scale: PyTree = None,
        frozen: Any = None,
        integer: Any = None,
        tol: Numeric | None = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> None:
        solver = solver_or_default(solver)
        problem = Problem(
            blackbox(_elsewhere),
            constraint=constraint,
            keep_feasible=keep_feasible,
            scale=scale,
            frozen=frozen,
            integer=integer,
        )
        config, run = on_host(prepare, solver)(
            problem, solver, unplaced(x0), key, max_evals, max_iters, tol
        )
        warn_of_held_integers(problem, run.state.layout, run.start, run.state.fixed)
        self._store = None
        if checkpoint is None:
            self._dialogue = open_dialogue(config, run)
            return
        self._store = Store(checkpoint, solver.identity())
        with self._store.locked(_PATIENCE_SECONDS):
            run, told = self._store.load(config, run)
            run = reopened(config, run)
            self._store.save(run, tuple(told))
        self._dialogue = open_dialogue(config, run, tuple(told))

    def __getstate__(self) -> dict[str, Any]:
        # JAX arrays would lose float64 on the way back.
        dialogue = self._dialogue
        held = jax.device_get((dialogue.config, dialogue.run, dialogue.told))
        return {"held": held, "store": self._store, "format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        (config, run, told), self._store = state["held"], state["store"]
        if "format" not in state:
            config, run, told = migration.from_pickle_1(config, run, told)
        self._dialogue = open_dialogue(config, run, told)

    @property
    def done(self) -> bool:
        """Whether there is nothing left to ask."""
        return not self._dialogue.is_iterating and self._dialogue.is_assessed

    def ask(self) -> Ask:
        """The next `points`, their `seeds` and an `id`. The same until `tell`."""
        points, seeds, name = self._open_request()
        state = self._dialogue.run.state
        fixed = jax.device_get(state.fixed)
        return Ask(state.layout.unflatten_rows(points, fixed), seeds.tolist(), name)

    def tell(self, ask: Ask | str, values: Iterable[float | None]) -> None:
        """Takes F at each of the ask's points, in order.

        Args:
            ask: the `Ask`, or its `id`.
            values: one number for each point. None or NaN drops its pair.
        """
        points, _, name = self._open_request()
        given = ask.id if isinstance(ask, Ask) else ask
        if not isinstance(given, str):
            raise TypeError(
                f"tell needs the ask, or its id, and then the values, but got {ask!r}."
            )
        if given != name:
            raise ValueError(
                f"The ask {given} is stale or from another run: this run is waiting "
                f"for {name}. Nothing was recorded. Call ask() for the open one."
            )
        numbers = [np.nan if value is None else as_value(value) for value in values]
        if len(numbers) != len(points):
            raise ValueError(
                f"The ask has {len(points)} points, but got {len(numbers)} values. "
                f"Nothing was recorded. Give NaN for an evaluation that failed."
            )
        before = self._dialogue
        self._dialogue = before.fork()
        try:
            self._dialogue.reply(np.array(numbers))
            self._save()
        except BaseException:
            self._dialogue = before  # so that the same values can be told again
            raise

    def result(self) -> Result:
        """The result, or before `done` the run so far with status UNFINISHED."""
        return self._dialogue.result(None if self.done else Status.UNFINISHED)

    def _open_request(self) -> tuple[np.ndarray, np.ndarray, str]:
        if self.done:
            raise RuntimeError(
                "The run is done, and has no open ask. Call result(). To go on from "
                "its checkpoint, make a new AskTell with a larger budget."
            )
        dialogue = self._dialogue
        request = dialogue.request()
        points, samples = map(np.concatenate, zip(*request.groups, strict=True))
        seeds = dialogue.seeds(request.iteration, samples)
        # The points are left out, as another machine may round them differently.
        told = b"".join(values.tobytes() for values in dialogue.told)
        x = np.asarray(dialogue.run.state.point).tobytes()
        digest = hashlib.sha256(seeds.tobytes() + told + x).hexdigest()
        return points, seeds, f"{dialogue.position[0]}-{digest[:12]}"

    def _save(self) -> None:
        if self._store is not None:
            with self._store.locked(_PATIENCE_SECONDS):
                self._store.save(self._dialogue.run, self._dialogue.told)
