"""A run as named NumPy arrays, and the check that they suit another call."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jzo._core.pytree import named_leaves, with_leaves
from jzo._core.status import Status
from jzo._run.records import Run
from jzo._solvers.interface import Solver

PENDING = "pending."  # begins the names of values told in mid-iteration


class Snapshot(NamedTuple):
    solver: str
    variables: list[str]
    arrays: dict[str, np.ndarray]


def _is_stored(name: str) -> bool:
    """The budget and the leaves that do not move belong to the call that resumes."""
    return not name.startswith(("state.fixed", "state.budget"))


def _variables(run: Run) -> list[str]:
    layout = run.state.layout
    return [
        f"{name}: {leaf.dtype}{list(leaf.shape)}" + ", integer" * bool(leaf.whole)
        for name, leaf in zip(layout.variable_names, layout.variables, strict=True)
    ]


def take(solver: str, run: Run) -> Snapshot:
    leaves = named_leaves(run).items()
    arrays = {name: np.asarray(leaf) for name, leaf in leaves if _is_stored(name)}
    return Snapshot(solver, _variables(run), arrays)


def check(snapshot: Snapshot, solver: str, fresh: Run, source: str) -> None:
    """Refuses a snapshot of another solver, or of other variables."""
    for what, saved, wanted in [
        ("solver", snapshot.solver, solver),
        ("problem shape", snapshot.variables, _variables(fresh)),
    ]:
        if saved != wanted:
            raise ValueError(
                f"{source} is from another {what}: it has {saved}, but this call has "
                f"{wanted}. It was left as it is. Match the call to it, or start a new "
                f"run elsewhere."
            )


def restore(snapshot: Snapshot, solver: Solver, fresh: Run, source: str) -> Run:
    """The run in `snapshot`, under the budget and settings of the run `fresh`."""
    check(snapshot, solver.identity(), fresh, source)
    saved = {name.removeprefix("state."): one for name, one in snapshot.arrays.items()}
    fresh = fresh.replace(state=solver.fitted_to(fresh.state, saved))

    def stored(name: str, like: Any) -> Any:
        if not _is_stored(name):
            return like
        if np.shape(snapshot.arrays.get(name, ())) != like.shape:
            raise ValueError(
                f"{source} does not fit this call: it has no array {name} of shape "
                f"{like.shape}. It was left as it is. Use the same kind of constraint "
                f"and solver as before, or start a new run elsewhere."
            )
        return snapshot.arrays[name].astype(like.dtype)

    leaves = [stored(name, like) for name, like in named_leaves(fresh).items()]
    run = with_leaves(fresh, leaves)
    if not np.array_equal(run.state.key, fresh.state.key):
        warnings.warn(
            f"{source} was started with another key, and goes on with that one. Give "
            f"each key a run of its own.",
            stacklevel=5,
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
