"""What `auto` carries from one iteration to the next."""

import jax.numpy as jnp
from jax import Array

from jzo._solvers.auto.bfgs import Bfgs
from jzo._solvers.auto.evolution import Evolution
from jzo._solvers.auto.metric import Metric
from jzo._solvers.auto.noise import Noise
from jzo._solvers.auto.residual import Residual
from jzo._solvers.search.calibration import Calibration
from jzo._solvers.search.incumbent import Incumbent
from jzo._solvers.search.sweep import Sweep
from jzo._solvers.state import State
from jzo._solvers.surrogate.search import Search

CALIBRATE, BFGS, EVOLVE, MODEL = range(4)


class AutoState(State):
    """`x` is the answer so far, and the search goes on around `centre`.

    Attributes:
        scale: each variable's width in the user's units.
        value: F at `x`, when it was last evaluated.
        centre, width: in the coordinates of the search, where some are logarithms.
        phase: MODEL, CALIBRATE, BFGS or EVOLVE.
        restarts: how often a search has converged.
        is_gaining: whether the search is getting ahead of the incumbent.
        metric, bfgs: None if the variables are too many.
        search: that of the model, if the run begins with one.
    """

    scale: Array
    value: Array
    centre: Array
    width: Array
    phase: Array
    restarts: Array
    is_gaining: Array
    incumbent: Incumbent
    noise: Noise
    residual: Residual
    sweep: Sweep
    calibration: Calibration
    metric: Metric | None
    bfgs: Bfgs | None
    evolution: Evolution
    search: Search | None = None

    @property
    def frame_size(self) -> int:
        """The pairs that share a sample."""
        return min(self.sampler.batch, self.sampler.frame(self.layout.size))


def iterations_left(state: State) -> Array:
    """This one included, and at least 1: `update` may be called past the budget."""
    budget, cost = state.budget, 2 * (state.sampler.batch + 1)
    affordable = (budget.max_evals - state.num_evals) // cost
    left = jnp.minimum(affordable, budget.max_iters - state.num_iters)
    return jnp.maximum(left, 1).astype(state.point.dtype)
