"""Keeps open an ask that the model of format 3 gave out."""

import numpy as np

from jzo._core.pytree import AnyArray, named_leaves
from jzo._estimator.queries import LASTING
from jzo._run.checkpoint.former.rules import FormerAsk
from jzo._run.host.dialogue import Dialogue, Request, on_host
from jzo._run.host.direct import DirectDialogue, open_dialogue
from jzo._run.records import RUNNING, Run, RunConfig
from jzo._solvers.default.goal import goal_of
from jzo._solvers.default.incumbent import first_incumbent
from jzo._solvers.default.resuming import restarted


class FormerDialogue(DirectDialogue):
    """Its first request is that ask. With the same seeds, it has the same id."""

    former_ask: FormerAsk | None

    def __init__(self, config: RunConfig, run: Run, ask: FormerAsk) -> None:
        super().__init__(config, run)
        self.former_ask, self.position[2] = ask, True

    def _next_request(self) -> Request:
        if self.former_ask is None:
            return super()._next_request()
        return Request(LASTING, iter([self.former_ask]))

    def _take_reply(self, values: np.ndarray) -> None:
        if self.former_ask is None:
            return super()._take_reply(values)
        take = on_host(_with_values, self.config.solver)
        self.run = take(self.config, self.run, self.former_ask, values)
        self.position = Dialogue(self.config, self.run).position
        self.former_ask = None


def _with_values(config: RunConfig, run: Run, ask: FormerAsk, values: AnyArray) -> Run:
    """They are evaluations, but no iteration of the present rule."""
    state, rows = run.state, goal_of(config.space).cleaned(values.reshape(-1, 1))
    incumbent, best = state.incumbent, rows[:, 0].argmin()
    is_noisy = config.solver.has_seen_noise(state) and np.isfinite(incumbent.value)
    if rows[best, 0] < incumbent.value and not is_noisy:
        incumbent = first_incumbent(ask.points[best], rows[best])
    trials, is_new = state.trials, np.ones(len(rows), bool)
    state = state.replace(
        point=incumbent.point,
        last_good=incumbent.point,
        incumbent=incumbent,
        trials=trials and trials.update(ask.points, rows, ask.samples, 1, is_new),
        num_evals=state.num_evals + np.int32(len(rows)),
        num_dropped=state.num_dropped
        + np.isinf(rows).reshape(-1, 2).any(1).sum(dtype=np.int32),
    )
    search = named_leaves(state.search)
    return run.replace(state=restarted(config.solver, config.space, state, search))  # type: ignore[arg-type]


def dialogue_with(
    ask: FormerAsk | None, config: RunConfig, run: Run, told: tuple
) -> Dialogue:
    """One that begins with `ask`, if there is one and the budget has room for it."""
    state, budget = run.state, config.budget
    if (
        ask is not None
        and run.stopping.status == RUNNING
        and state.num_evals + len(ask.points) <= budget.max_evals
        and state.num_iters < budget.max_iters
    ):
        return FormerDialogue(config, run, ask)
    return open_dialogue(config, run, told)
