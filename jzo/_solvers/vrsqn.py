"""VRSQN-ZO: Algorithm 2 of Marrinan, Shanbhag and Yousefian (arXiv:2401.08665)."""

import jax.numpy as jnp
from jax import Array

from jzo._core import checks
from jzo._core.linalg import capped, norm
from jzo._core.pytree import Numeric, Scalar, static
from jzo._estimator.oracle import Estimate, Oracle
from jzo._sampling.sampler import Kind
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers import lbfgs
from jzo._solvers.interface import Solver
from jzo._solvers.scheduled import ScheduledSolver, checked_settings
from jzo._solvers.settings import BatchRule, Setting
from jzo._solvers.state import Info, State


class VrsqnState(State):
    memory: lbfgs.Memory

    @property
    def num_damped(self) -> Array:
        """The number of iterations whose pair was damped."""
        return self.memory.num_damped


class Vrsqn(ScheduledSolver):
    name = "vrsqn_zo"
    evals_per_pair = 4
    min_curvature: Numeric
    max_step: Numeric | None
    memory_size: int = static()

    def start(self, space: ScaledSpace, state: State) -> VrsqnState:
        x = state.point
        memory = lbfgs.empty_memory(self.memory_size, len(x), x.dtype)
        return VrsqnState(**self.first_fields(state), memory=memory)

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: VrsqnState
    ) -> tuple[State, Info]:
        learning_rate, smoothing = self.settings(state)

        def estimate_at(x: Array) -> tuple[Array, Estimate]:
            estimate = oracle.gradient(x, smoothing, state.batch_size)
            moreau = space.between(space.project(x), x) / smoothing
            return estimate.gradient + moreau, estimate

        gradient, before = estimate_at(state.point)
        step = -learning_rate * lbfgs.two_loop(state.memory, gradient)
        if self.max_step is not None:
            step = capped(step, jnp.asarray(self.max_step, step.dtype))
        x = space.move(state.point, step)

        probed = jnp.where(jnp.isfinite(x).all(), x, state.point)  # never show F a NaN
        next_gradient, after = estimate_at(probed)
        # If different pairs were dropped, the difference is noise and not curvature.
        is_alike = (before.num_dropped == after.num_dropped).astype(x.dtype)
        y = (next_gradient - gradient) * is_alike
        s = space.between(state.point, probed)
        delta = jnp.asarray(self.min_curvature, x.dtype)
        memory = lbfgs.remember(state.memory, s, y, delta)
        return self.conclude(state, before, norm(gradient), point=x, memory=memory)

    def identity(self) -> str:
        return f"{super().identity()} with memory_size={self.memory_size}"


def vrsqn_zo(
    learning_rate: Setting,
    smoothing: Setting,
    batch_size: Setting | BatchRule,
    *,
    memory_size: int = 5,
    min_curvature: Scalar = 1.0,
    max_step: Scalar | None = None,
    directions: Kind = "sphere",
    share_sample: bool = False,
    chunk_size: int | None = None,
) -> Solver:
    """A damped quasi-Newton method on the smoothed problem (VRSQN-ZO).

    With g_k the estimate of `vrg_zo`, and H_k the damped L-BFGS matrix:

        ḡ_k(x) = g_k(x) + (x − Π[x])/η
        x_{k+1} = x_k − γ_k H_k ḡ_k(x_k)
        s_k = x_{k+1} − x_k,    y_k = ḡ_k(x_{k+1}) − ḡ_k(x_k)

    Both estimates use the same samples, so an iteration costs 4·N_k evaluations.
    The set is only a penalty: iterates leave it by about η‖∇f‖, and `minimize`
    returns the projection of the last. `state.num_damped` counts the damped pairs.

    Args:
        learning_rate, smoothing, batch_size, directions, share_sample, chunk_size:
            as in `vrg_zo`.
        memory_size: p, the number of pairs (s, y) that are kept.
        min_curvature: δ, the least curvature that H_k's starting matrix assumes.
        max_step: a limit on the length of a step. The paper has none, and without
            one the method can diverge on an ill-conditioned problem.

    Examples:
        >>> import jax.numpy as jnp, jzo
        >>> solver = jzo.vrsqn_zo(0.5, 0.01, 32, max_step=0.5)
        >>> fun = lambda x: (x[0] - 1) ** 2 + 20 * (x[1] - 2) ** 2
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=solver, max_iters=100)
        >>> print(result.x.round(3))
        [1. 2.]
    """
    settings = checked_settings(
        learning_rate, smoothing, batch_size, directions, share_sample, chunk_size
    )
    if max_step is not None:
        max_step = checks.real("max_step", max_step, infinity_ok=True)
    return Vrsqn(
        *settings,
        checks.real("min_curvature", min_curvature),
        max_step,
        checks.count("memory_size", memory_size),
    )
