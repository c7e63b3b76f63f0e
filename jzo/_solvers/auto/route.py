"""Whether `auto` begins with a model, and whether it then goes on to descend."""

from typing import NamedTuple

from jzo._solvers.auto import tuning
from jzo._solvers.surrogate import tuning as model_tuning


class Route(NamedTuple):
    """The pairs in an iteration of the model, and whether descent follows it."""

    batch: int
    hands_over: bool


def model_evals(n: int) -> int:
    """What the model gets. More budget then adds to the same first evaluations."""
    least, more = tuning.MODEL_EVALS
    return min(least + more * n, tuning.MOST_MODEL_EVALS)


def route_for(n: int, evals: float, iters: float, batch: int | None) -> Route | None:
    """None for descent alone: the model needs few variables and many iterations."""
    share, batch = model_evals(n), batch or max(n // tuning.VARIABLES_A_PAIR, 1)
    fits = n <= model_tuning.LARGEST and batch <= model_tuning.LARGEST_BATCH
    pays = evals <= min(tuning.LONGEST_RELAY * share, 2 * batch * iters)
    return Route(batch, evals > share) if fits and pays else None
