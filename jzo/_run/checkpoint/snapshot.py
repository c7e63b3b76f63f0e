"""A run as named NumPy arrays, and the check that they suit another call."""

from typing import NamedTuple

import numpy as np

from jzo._core import checks
from jzo._core.pytree import named_leaves
from jzo._core.status import Status
from jzo._run.host.dialogue import on_host
from jzo._run.records import Run, RunConfig
from jzo._solvers.saved import Misfit, Saved, arrays_of, filled, under

STATE = "state."  # begins the names of the solver's arrays,
PENDING = "pending."  # and of values told in mid-iteration


class Snapshot(NamedTuple):
    solver: str
    variables: list[str]
    arrays: dict[str, np.ndarray]


def variables_of(run: Run) -> list[str]:
    layout = run.state.layout
    return [
        f"{name}: {leaf.dtype}{list(leaf.shape)}" + ", integer" * bool(leaf.whole)
        for name, leaf in zip(layout.variable_names, layout.variables, strict=True)
    ]


def joined(state: Saved, run: Run) -> dict[str, np.ndarray]:
    """The arrays of a state, and those of the rest of `run`."""
    own = {STATE + name: array for name, array in state.items()}
    leaves = own | named_leaves(run.replace(state=None))
    return {name: np.asarray(leaf) for name, leaf in leaves.items()}


def take(solver: str, run: Run) -> Snapshot:
    return Snapshot(solver, variables_of(run), joined(arrays_of(run.state), run))


def check(snapshot: Snapshot, solver: str, fresh: Run, source: str) -> None:
    """Refuses a snapshot of another solver, or of other variables."""
    for what, saved, wanted in [
        ("solver", snapshot.solver, solver),
        ("problem shape", snapshot.variables, variables_of(fresh)),
    ]:
        if saved != wanted:
            raise ValueError(
                f"{source} is from another {what}: it has {saved}, but this call has "
                f"{wanted}. It was left as it is. Match the call to it, or start a new "
                f"run elsewhere."
            )


def rebuilt(arrays: Saved, config: RunConfig, fresh: Run) -> Run:
    """`fresh` with these arrays. A run that was started in NumPy goes on in it."""
    restored = config.solver._restored
    if isinstance(fresh.state.point, np.ndarray):
        restored = on_host(restored, config.solver)
    state, least_budget = restored(config.space, fresh.state, under(STATE, arrays))
    run = filled(fresh.replace(state=None), arrays)
    least_budget = np.maximum(run.stopping.least_budget, np.int32(least_budget))
    stopping = run.stopping.replace(least_budget=least_budget)
    return run.replace(state=state, stopping=stopping)


def restore(snapshot: Snapshot, config: RunConfig, fresh: Run, source: str) -> Run:
    """The run in `snapshot`, under the budget and settings of the run `fresh`."""
    check(snapshot, config.solver.identity(), fresh, source)
    try:
        run = rebuilt(snapshot.arrays, config, fresh)
    except Misfit as misfit:
        raise ValueError(
            f"{source} does not fit this call: {misfit}, or start a new run elsewhere. "
            f"It was left as it is."
        ) from None
    if not np.array_equal(run.state.key, fresh.state.key):
        checks.warn(
            f"{source} was started with another key, and goes on with that one. Give "
            f"each key a run of its own."
        )
    # A failed run gets another try, and a new tolerance needs new evidence.
    failed = run.stopping.status >= Status.UNFINISHED
    if failed or run.tol != fresh.tol:
        never_finite = run.stopping.blind == run.state.num_iters
        stopping = run.stopping.replace(
            status=fresh.stopping.status,
            blind=run.stopping.blind * never_finite,
            calm=fresh.stopping.calm,
        )
        run = run.replace(stopping=stopping, tol=fresh.tol)
    return run
