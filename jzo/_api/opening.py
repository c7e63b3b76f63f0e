"""An `AskTell` with outputs, until a first evaluation has shown what they are."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jzo._core.layout import Layout
from jzo._core.start import Start
from jzo._objective.problem import Problem, with_outputs
from jzo._run.findings import Findings
from jzo._run.first_calls import points_to_try
from jzo._run.host.dialogue import on_host
from jzo._run.preparation import prepare
from jzo._run.records import Run, RunConfig
from jzo._solvers.interface import Solver


class Opening(NamedTuple):
    """The arguments of the run, and the evaluations that it has been told so far."""

    problem: Problem
    solver: Solver
    start: Start
    key: Any
    max_evals: Any
    max_iters: Any
    tol: Any
    tries: int = 0

    def prepared(self, outputs: Layout | None) -> tuple[RunConfig, Run]:
        problem = with_outputs(self.problem, outputs)
        arguments = self.start, self.key, self.max_evals, self.max_iters, self.tol
        first_calls = Findings(self.tries).first_calls
        return on_host(prepare, self.solver)(
            problem, self.solver, *arguments, first_calls=first_calls
        )

    def next_point(self, config: RunConfig, run: Run) -> np.ndarray:
        """The one that `minimize` would try."""
        point = next(
            itertools.islice(points_to_try(config, run), self.tries, None), None
        )
        if point is not None and config.max_evals >= 2:
            return point
        if not self.tries:
            raise ValueError(
                "With has_aux, it takes one evaluation to show the outputs and one for "
                "the final value. Raise max_evals."
            )
        raise RuntimeError(
            f"Each of the first {self.tries} evaluations failed, at and around the "
            f"start, so the outputs are unknown and the run cannot begin. The last was "
            f"not recorded. Start a new run elsewhere."
        )
