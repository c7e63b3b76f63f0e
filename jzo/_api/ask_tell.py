"""A run in which the user makes the evaluations."""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jzo._api.opening import Opening
from jzo._core.front_end import front_end
from jzo._core.layout import Layout
from jzo._core.placement import unplaced
from jzo._core.pytree import Numeric, PyTree
from jzo._core.status import Status
from jzo._estimator.queries import LASTING
from jzo._objective.blackbox import blackbox
from jzo._objective.problem import Problem, start_of, without_marks
from jzo._objective.replies import as_form, told_rows
from jzo._run import findings
from jzo._run.checkpoint import pickles
from jzo._run.checkpoint.former.ask import dialogue_with
from jzo._run.checkpoint.store import Store
from jzo._run.host.dialogue import on_host
from jzo._run.host.direct import open_dialogue
from jzo._run.records import Run, RunConfig
from jzo._run.result import Result
from jzo._run.verdict import reopened
from jzo._solvers.default.known import given_known
from jzo._solvers.default.solver import solver_or_default
from jzo._solvers.held import warn_of_held_integers
from jzo._solvers.interface import Solver, suited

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
    those of `minimize`, and mean the same. With `has_aux` or `subject_to`, tell
    `(value, outputs)` for each point. The first ask is then for the start alone, to
    show the outputs. The last ask is for the fresh values that make `result().fun` and
    `initial_fun`.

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

        With a limit on an output:

        >>> cool = jzo.box(None, {"heat": 4.0})
        >>> run = jzo.AskTell(1.0, key=0, subject_to=cool, max_evals=40)
        >>> while not run.done:
        ...     ask = run.ask()
        ...     run.tell(ask, [(-x, {"heat": x**2}) for x in ask.points])
        >>> print(run.result().x.round(2))
        2.0
    """

    _opening: Opening | None = None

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
        has_aux: bool = False,
        subject_to: Any = None,
        known: Any = None,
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
            has_aux=has_aux,
            subject_to=subject_to,
        )
        solver = given_known(suited(solver, problem), known)
        start = on_host(start_of, solver)(problem, unplaced(x0))
        bare = without_marks(problem)
        opening = Opening(bare, solver, start, key, max_evals, max_iters, tol)
        config, run = opening.prepared(None)
        warn_of_held_integers(problem, run.state.layout, run.start, run.state.fixed)
        self._store = None
        if checkpoint is not None:
            self._store = Store(checkpoint, solver.identity())
        with self._locked():
            found = self._findings() if has_aux or subject_to is not None else None
            if found is not None:
                opening = opening._replace(tries=found.num_evals)
                self._open(opening, found.outputs)
            else:
                self._begin(config, run)

    def _locked(self) -> contextlib.AbstractContextManager:
        if self._store is None:
            return contextlib.nullcontext()
        return self._store.locked(_PATIENCE_SECONDS)

    def _findings(self) -> findings.Findings:
        return findings.recalled(self._store, None) or findings.Findings()

    def _open(self, opening: Opening, outputs: Layout | None) -> None:
        """Begins the run if its outputs are known, and else asks for them again."""
        config, run = opening.prepared(outputs)
        if outputs is None:
            opening.next_point(config, run)  # which raises if there is none
            self._dialogue, self._opening = open_dialogue(config, run), opening
        else:
            self._begin(config, run)
            self._opening = None
        if self._store is not None:
            findings.keep(self._store, config)

    def _begin(self, config: RunConfig, run: Run) -> None:
        if self._store is None:
            self._dialogue = open_dialogue(config, run)
            return
        run, told = self._store.load(config, run)
        run = on_host(reopened, config.solver)(config, run)
        self._store.save(run, tuple(told))
        self._dialogue = dialogue_with(self._store.former_ask, config, run, tuple(told))

    def __getstate__(self) -> dict[str, Any]:
        own = {"store": self._store, "opening": self._opening}
        return pickles.packed(self._dialogue) | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._dialogue, self._store = pickles.unpacked(state), state["store"]
        self._opening = state.get("opening")

    @property
    def done(self) -> bool:
        """Whether there is nothing left to ask."""
        if self._opening is not None:
            return False
        self._dialogue.skip_empty_requests()
        return not self._dialogue.is_iterating and self._dialogue.is_assessed

    def ask(self) -> Ask:
        """The next `points`, their `seeds` and an `id`. The same until `tell`."""
        points, seeds, name = self._open_request()
        state = self._dialogue.run.state
        fixed = jax.device_get(state.fixed)
        return Ask(state.layout.unflatten_rows(points, fixed), seeds.tolist(), name)

    def tell(self, ask: Ask | str, values: Iterable[Any]) -> None:
        """Takes F at each of the ask's points, in order.

        Args:
            ask: the `Ask`, or its `id`.
            values: for each point one number, or with `has_aux` or `subject_to` the
                pair `(value, outputs)`. None or NaN is a failure.
        """
        points, _, name = self._open_request()
        given = ask.id if isinstance(ask, Ask) else ask
        if not isinstance(given, str):
            raise TypeError(
                f"tell needs the ask, or its id, and then the values, but got {ask!r}."
            )
        if given != name:
            raise ValueError(
                f"The ask {given} is stale, or from another run or an earlier release "
                f"of jzo: this run is waiting for {name}. Nothing was recorded. Call "
                f"ask() again for the open one."
            )
        outputs = self._dialogue.config.outputs
        has_aux = outputs is not None or self._opening is not None
        numbers, outputs = told_rows(values, has_aux, outputs)
        if len(numbers) != len(points):
            raise ValueError(
                f"The ask has {len(points)} points, but got {len(numbers)} values. "
                f"Nothing was recorded. Give NaN for an evaluation that failed."
            )
        if self._opening is not None:
            self._tell_opening(self._opening, outputs)
            return
        before = self._dialogue
        self._dialogue = before.fork()
        try:
            self._dialogue.reply(numbers)
            self._save()
        except BaseException:
            self._dialogue = before  # so that the same values can be told again
            raise

    def _tell_opening(self, opening: Opening, outputs: Layout | None) -> None:
        if self._store is not None and outputs is not None and not as_form(outputs):
            raise TypeError(
                "With checkpoint, the outputs must be numbers or arrays in plain "
                "dicts, lists and tuples, so that a later process can read their form. "
                "Nothing was recorded. Convert them, as with dict(series)."
            )
        with self._locked():
            if self._findings().num_evals > opening.tries:
                raise RuntimeError(
                    "Another run has saved to this one's folder. Nothing was recorded. "
                    "To go on from that save, make a new AskTell."
                )
            self._open(opening._replace(tries=opening.tries + 1), outputs)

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
        if (opening := self._opening) is not None:
            point = opening.next_point(dialogue.config, dialogue.run)
            start = np.asarray(dialogue.run.start).tobytes()
            seeds = dialogue.seeds(LASTING, np.array([opening.tries]))
            digest = hashlib.sha256(seeds.tobytes() + start).hexdigest()
            return point[None], seeds, f"first-{digest[:12]}"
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
