"""The two halves of a run: what is fixed for it, and what changes as it goes."""

from typing import Any

import numpy as np

from jzo._core.budget import (
    Budget,
)
from jzo._core.pytree import Node, Numeric, static
from jzo._run.history import History
from jzo._run.moments import Moments, no_moments
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.state import Info

RUNNING = 0


class FinalSamples(Node):
    """How many evaluations may judge the result, and how many go in one `vmap`."""

    least: Numeric
    most: Numeric
    chunk: int = static()
    is_seeded: bool = static()  # F takes a ξ, so it is surely meant to be random


class RunConfig(Node):
    """`budget` is for the iterations alone, and `max_evals` for the whole run.

    `final` is None if F is deterministic.
    """

    solver: Solver
    space: ScaledSpace
    budget: Budget
    final: FinalSamples | None
    tol: Numeric | None
    max_evals: Numeric


class StopState(Node):
    """The grounds for stopping early, and what the verdict needs of the iterations.

    Attributes:
        status: `RUNNING`, or why the run stopped.
        blind: the iterations in a row that had no finite pair.
        calm: the evidence in a row that the residual is below `tol`.
        has_varied: whether the probes of any iteration showed a change in F.
        least_budget: the run goes on only if its iterations may use this many
            evaluations. A run that an older rule finished thus stays finished.
        first_error: the error of the first iteration's gradient.
    """

    status: Numeric
    blind: Numeric
    calm: Numeric
    has_varied: Numeric
    least_budget: Numeric
    first_error: Numeric


class Assessment(Node):
    """Fresh values of F at `point`, the answer after `num_iters` iterations.

    If the budget allows, each sample is also evaluated at `start`. `rise` is of the
    differences between the two.
    """

    point: Numeric
    start: Numeric
    num_iters: Numeric
    num_samples: Numeric
    num_evals: Numeric
    at_answer: Moments
    at_start: Moments
    rise: Moments

    def including(self, values: Numeric, sides: Numeric) -> "Assessment":
        """`values` has a row for the answer, and one for the start or else of NaN."""
        count = np.int32(values.shape[1])
        return self.replace(
            num_samples=self.num_samples + count,
            num_evals=self.num_evals + sides * count,
            at_answer=self.at_answer.including(values[0]),
            at_start=self.at_start.including(values[1]),
            rise=self.rise.including(values[0] - values[1]),
        )


def blank_assessment(
    point: Numeric, start: Numeric, num_iters: Numeric, dtype: Any
) -> Assessment:
    zero, empty = np.int32(0), no_moments(dtype)
    return Assessment(point, start, num_iters, zero, zero, empty, empty, empty)


class Run(Node):
    """All that a run needs in order to go on. A checkpoint stores these arrays."""

    state: Any
    stopping: StopState
    latest: Info
    history: History
    assessment: Assessment
    start: Numeric
    tol: Numeric  # what `stopping.calm` was counted against

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "watch" in fields:  # pickled before format 3
            fields["stopping"] = fields.pop("watch")
        vars(self).update(fields)
