"""The two halves of a run: what is fixed for it, and what changes as it goes."""

from typing import Any

import jax
import numpy as np

from jzo._core.arrays import select
from jzo._core.budget import (
    Budget,
)
from jzo._core.layout import Layout
from jzo._core.pytree import AnyArray, Node, array_module, static
from jzo._run.history import History
from jzo._run.moments import Moments, no_moments
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.state import Info

RUNNING = 0


class FinalSamples(Node):
    """How many evaluations may judge the result, and how many go in one `vmap`."""

    least: AnyArray
    most: AnyArray
    chunk: int = static()
    is_seeded: bool = static()  # F takes a ξ, so it is surely meant to be random


class Differences(Node):
    """The evaluations for the standard errors of a fit.

    Attributes:
        evals: the most that they may take. It is 0 if the budget cannot spare them.
        extra: those of them that the final samples have not given up.
    """

    evals: AnyArray
    extra: AnyArray
    is_central: AnyArray


class FirstCalls(Node):
    """The evaluations made before the solver started, and the time that one takes.

    `seconds` is NaN if they were not timed.
    """

    num_evals: AnyArray
    seconds: AnyArray


class RunConfig(Node):
    """`budget` is for the iterations alone, and `max_evals` for those and the end.

    `final` is None if F is deterministic, `first_calls` if there were none, and
    `outputs` without `has_aux` or residuals. Only a fit has `differences`, unless it
    has too many variables for them.
    """

    solver: Solver
    space: ScaledSpace
    budget: Budget
    final: FinalSamples | None
    tol: AnyArray | None
    max_evals: AnyArray
    first_calls: FirstCalls | None = None
    outputs: Layout | None = static(default=None)
    differences: Differences | None = None

    @property
    def is_fit(self) -> bool:
        return self.space.num_residuals > 0

    @property
    def has_means(self) -> bool:
        """Whether the means of outputs count too: as limits or as residuals."""
        return self.space.limits is not None or self.space.num_residuals > 0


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

    status: AnyArray
    blind: AnyArray
    calm: AnyArray
    has_varied: AnyArray
    least_budget: AnyArray
    first_error: AnyArray


class Assessment(Node):
    """Fresh values of F at `point`, the answer after `num_iters` iterations.

    If the budget allows, each sample is also evaluated at `start`. `rise` is of the
    differences between the two. The flattened outputs, which are None without
    `has_aux`, count on the samples on which the value is finite. A fit has
    `unit_errors`, the standard errors of x for residuals whose deviation is 1.
    """

    point: AnyArray
    start: AnyArray
    num_iters: AnyArray
    num_samples: AnyArray
    num_evals: AnyArray
    at_answer: Moments
    at_start: Moments
    rise: Moments
    outputs_at_answer: Moments | None = None
    outputs_at_start: Moments | None = None
    unit_errors: AnyArray | None = None

    def residuals_at(self, x: AnyArray, size: int) -> Moments:
        """The first `size` outputs at `x`, which is the answer or else the start."""
        both = self.outputs_at_answer, self.outputs_at_start
        outputs = select((x == self.point).all(), *both)
        return jax.tree.map(lambda column: column[:size], outputs)

    def including(self, values: AnyArray, sides: AnyArray) -> "Assessment":
        """`values` has the evaluations at the answer, then the start's or else NaN."""
        count, total = np.int32(values.shape[1]), self
        if self.outputs_at_answer is not None and self.outputs_at_start is not None:
            xp = array_module(values)
            outputs = xp.where(xp.isfinite(values[..., :1]), values[..., 1:], np.nan)
            values = values[..., 0]
            total = self.replace(
                outputs_at_answer=self.outputs_at_answer.including(outputs[0]),
                outputs_at_start=self.outputs_at_start.including(outputs[1]),
            )
        return total.replace(
            num_samples=self.num_samples + count,
            num_evals=self.num_evals + sides * count,
            at_answer=self.at_answer.including(values[0]),
            at_start=self.at_start.including(values[1]),
            rise=self.rise.including(values[0] - values[1]),
        )


def row_shape(outputs: Layout | None) -> tuple[int, ...]:
    """The shape of one evaluation."""
    return () if outputs is None else (1 + outputs.size,)


def blank_assessment(
    point: AnyArray,
    start: AnyArray,
    num_iters: AnyArray,
    dtype: Any,
    outputs: Layout | None = None,
    is_fit: bool = False,
) -> Assessment:
    zero, empty = np.int32(0), no_moments(dtype)
    each = None if outputs is None else no_moments(dtype, (outputs.size,))
    errors = np.full(np.shape(point), np.nan, dtype) if is_fit else None
    return Assessment(
        point, start, num_iters, zero, zero, empty, empty, empty, each, each, errors
    )


class Run(Node):
    """All that a run needs in order to go on. A checkpoint stores these arrays."""

    state: Any
    stopping: StopState
    latest: Info
    history: History
    assessment: Assessment
    start: AnyArray
    tol: AnyArray  # what `stopping.calm` was counted against

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "watch" in fields:  # pickled before format 3
            fields["stopping"] = fields.pop("watch")
        vars(self).update(fields)
