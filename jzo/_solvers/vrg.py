"""VRG-ZO: Algorithm 1 of Marrinan, Shanbhag and Yousefian (arXiv:2401.08665)."""

import jax
import jax.numpy as jnp
from jax import Array

from jzo._compile.cache import compiled
from jzo._core import checks
from jzo._core.budget import UNLIMITED, Budget
from jzo._core.linalg import ratio
from jzo._core.pytree import Node, static
from jzo._estimator.oracle import Oracle
from jzo._sampling import counter
from jzo._sampling.sampler import Kind
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.scheduled import ScheduledSolver, checked_settings
from jzo._solvers.settings import BatchRule, NormTest, Setting
from jzo._solvers.state import Info, State


class Window(Node):
    """The output so far over the iterates ℓ..k − 1, and the sum of their γ."""

    point: Array
    weight: Array


class VrgState(State):
    window: Window | None


class Vrg(ScheduledSolver):
    name = "vrg_zo"
    output: str = static()

    def start(self, space: ScaledSpace, state: State) -> VrgState:
        if self.output == "last":
            return VrgState(**self.first_fields(state), window=None)
        state = state.replace(budget=self._with_length(state.budget))
        window = Window(state.point, jnp.zeros((), state.point.dtype))
        return VrgState(**self.first_fields(state), window=window)

    def _with_length(self, budget: Budget) -> Budget:
        length = self.batch_size.planned_iters(budget, self.evals_per_pair)
        return budget.replace(max_iters=length)

    def replanned(self, state: VrgState, budget: Budget) -> VrgState:
        if self.output != "last":
            budget = jax.device_get(compiled(Vrg._with_length)(self, budget))
        return state.replace(budget=budget)

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: VrgState
    ) -> tuple[State, Info]:
        learning_rate, smoothing = self.settings(state)
        estimate = oracle.gradient(state.point, smoothing, state.batch_size)
        x, residual = space.descend(state.point, estimate.gradient, learning_rate)
        window = state.window and self._extended(state, state.window, learning_rate)
        return self.conclude(state, estimate, residual, point=x, window=window)

    def in_window(self, state: State) -> Array:
        """k ≥ ℓ = ⌈K/2⌉. With no budget, ℓ = 0."""
        budget = state.budget
        late = state.num_iters >= budget.max_iters - budget.max_iters // 2
        if isinstance(self.batch_size, NormTest):  # K is not known in advance
            late |= state.num_evals >= budget.max_evals // 2
        return late | (jnp.minimum(budget.max_iters, budget.max_evals) == UNLIMITED)

    def _extended(self, state: State, window: Window, rate: Array) -> Window:
        weight = jnp.where(self.in_window(state), window.weight + rate, 0)
        share = ratio(rate, weight, 1)
        if self.output == "random":  # a reservoir of one
            chosen = (
                counter.uniform(state.key, state.num_iters).astype(share.dtype) < share
            )
            return Window(jnp.where(chosen, state.point, window.point), weight)
        mean = window.point + share * (state.point - window.point)
        return Window(jnp.where(share == 1, state.point, mean), weight)

    def answer(self, state: VrgState) -> Array:
        if state.window is None:
            return state.point
        return jnp.where(state.window.weight > 0, state.window.point, state.point)

    def identity(self) -> str:
        return f"{super().identity()} with output={self.output!r}"


def vrg_zo(
    learning_rate: Setting,
    smoothing: Setting,
    batch_size: Setting | BatchRule,
    *,
    directions: Kind = "sphere",
    output: str = "last",
    share_sample: bool = False,
    chunk_size: int | None = None,
) -> Solver:
    """Projected descent along a mini-batch two-point estimate (VRG-ZO).

    With directions v_j on the unit sphere and samples ξ_j, j = 1..N_k:

        g_k = (1/N_k) Σ_j (n/2η) (F(x_k + ηv_j, ξ_j) − F(x_k − ηv_j, ξ_j)) v_j
        x_{k+1} = Π[x_k − γ_k g_k]

    An iteration costs 2·N_k evaluations.

    Args:
        learning_rate: γ, a number or a schedule of k.
        smoothing: η, the distance of the probes from x. A number or a schedule.
        batch_size: N, the number of pairs. A number, a schedule or
            `jzo.schedules.norm_test`.
        directions: "sphere", "sign_flip", "orthogonal", "gaussian", "rademacher",
            or for a network "low_rank" or `jzo.low_rank(rank)`.
        output: what `minimize` returns after K iterations. "last" is x_K. "random"
            draws one of x_ℓ..x_{K−1}, ℓ = ⌈K/2⌉, with probability proportional to
            γ_k, as in the paper's theorem. "average" is the mean of that draw.
        share_sample: with orthogonal directions, use one ξ for each frame. With
            low-rank ones, use one for the whole batch.
        chunk_size: the most pairs to evaluate in one `vmap`. Lower it to save
            memory; the iterates do not depend on it. 1 takes one probe at a time.

    Examples:
        >>> import jzo
        >>> solver = jzo.vrg_zo(0.01, 0.05, jzo.schedules.linear_batch(5, 0.1))
        >>> fun = lambda x: abs(x - 1).sum()
        >>> result = jzo.minimize(fun, [0, 0, 0], key=0, solver=solver, max_iters=500)
        >>> print(result.x.round(2))
        [1. 1. 1.]
    """
    settings = checked_settings(
        learning_rate, smoothing, batch_size, directions, share_sample, chunk_size
    )
    return Vrg(
        *settings, checks.choice("output", output, ("last", "average", "random"))
    )
