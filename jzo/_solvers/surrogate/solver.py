"""The model-based solver, for a few hundred evaluations."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jzo._core import checks
from jzo._core.layout import Layout
from jzo._core.pytree import static
from jzo._estimator.oracle import Oracle
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.search.chart import chart_of
from jzo._solvers.state import Info, State
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.known import Known, read_known
from jzo._solvers.surrogate.search import Search, first_search
from jzo._solvers.surrogate.step import advanced


class SurrogateState(State):
    """`x` is the answer so far. `scale` has each variable's width."""

    scale: Array
    search: Search


class Surrogate(Solver):
    name = "surrogate"
    keeps_feasible = keeps_start = values_new_point = True
    known: Known | None
    batch_size: int = static()

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        if layout.size > tuning.LARGEST:
            raise ValueError(
                f"surrogate models at most {tuning.LARGEST} variables, but x0 has "
                f"{layout.size:,}. Use jzo.auto(), or hold some still with frozen=."
            )
        sampler = Sampler(share_sample=True, batch=self.batch_size)
        return sampler, min(evals, 2 * self.batch_size * iters)

    def start(self, space: ScaledSpace, state: State) -> SurrogateState:
        search = first_search(space, state, self.batch_size, self.known)
        return SurrogateState(
            **vars(state) | {"batch_size": jnp.int32(self.batch_size)},
            scale=search.scale(chart_of(space, state.point)),
            search=search,
        )

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: SurrogateState
    ) -> tuple[State, Info]:
        old = state.search
        sides = oracle.lasting_pairs(old.pairs[0], old.pairs[1], old.samples)
        new, info = advanced(space, state, old, sides)
        scale = new.scale(chart_of(space, state.point))
        return state.replace(point=new.answer.point, scale=scale, search=new), info

    def geometry(self, space: ScaledSpace, state: SurrogateState) -> ScaledSpace:
        return space.replace(scale=state.scale)

    def has_seen_noise(self, state: SurrogateState) -> Array:
        return state.search.is_noisy

    def arguments(self) -> dict[str, Any]:
        batch_size = None if self.batch_size == 1 else self.batch_size
        return {"batch_size": batch_size, "known": self.known}

    def identity(self) -> str:
        return f"surrogate(batch_size={self.batch_size})"


def surrogate(batch_size: int | None = None, known: Any = None) -> Solver:
    """A solver for dear objectives, which models the evaluations made so far.

    It fits a Gaussian process to the points near its best one, and evaluates F where
    the model's mean m, less a multiple of its deviation s, is least:

        x⁺ = argmin m(x) − κ·s(x)

    The model learns the noise, and how much of it points with one ξ share. It takes up
    to 40 variables, and a few milliseconds for each evaluation. `jzo.auto` uses it by
    itself when the budget is small.

    Args:
        batch_size: the pairs of points in an iteration, 1 by default and at most 64.
            Set it to half the number of workers.
        known: `(points, values)` from before the run, which cost none of its budget.
            `points` is a list of points like x0, or one with a leading axis. The search
            starts at the best. NaN marks a failure; points outside the set are ignored.

    Examples:
        >>> import jzo
        >>> fun = lambda x: (x[0] - 300) ** 2 + (1000 * x[1] - x[0]) ** 2
        >>> solver = jzo.surrogate(known=([[250, 0.2]], [5000.0]))
        >>> result = jzo.minimize(fun, [200, 0.1], key=0, solver=solver, max_evals=100)
        >>> print(f"{result.x[0]:.0f} {result.x[1]:.2f}")
        300 0.30
    """
    batch = 1 if batch_size is None else checks.count("batch_size", batch_size)
    if batch > tuning.LARGEST_BATCH:
        raise ValueError(
            f"surrogate's batch_size must be at most {tuning.LARGEST_BATCH}, but got "
            f"{batch}. For larger batches, use jzo.auto(batch_size={batch})."
        )
    return Surrogate(None if known is None else read_known(known), batch)
