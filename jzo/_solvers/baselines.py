"""The three methods that the paper compares itself with."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jzo._core import checks
from jzo._core.layout import Layout
from jzo._core.linalg import capped
from jzo._core.pytree import Numeric, Scalar, static
from jzo._estimator.oracle import Oracle
from jzo._sampling import counter
from jzo._sampling.sampler import Kind, Sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.scheduled import ScheduledSolver, checked_settings
from jzo._solvers.settings import BatchRule, Setting
from jzo._solvers.state import Info, State


class DrawnState(State):
    drawn: Array  # a uniform draw from the candidates for the output so far


class Baseline(ScheduledSolver):
    output: str = static()

    def answer(self, state: Any) -> Array:
        return state.drawn if self.output == "random" else state.point

    def redrawn(self, state: Any, candidate: Array, number: Numeric) -> Array:
        """A reservoir of one, in which `candidate` is the `number`th."""
        chance = counter.uniform(state.key, state.num_iters)
        return jnp.where(
            chance * jnp.asarray(number, chance.dtype) < 1, candidate, state.drawn
        )


class Gfm(Baseline):
    name = "gfm"

    def start(self, space: ScaledSpace, state: State) -> DrawnState:
        return DrawnState(**self.first_fields(state), drawn=state.point)

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: DrawnState
    ) -> tuple[State, Info]:
        learning_rate, smoothing = self.settings(state)
        estimate = oracle.gradient(state.point, smoothing, state.batch_size)
        x, residual = space.descend(state.point, estimate.gradient, learning_rate)
        drawn = self.redrawn(state, state.point, state.num_iters + 1)
        return self.conclude(state, estimate, residual, point=x, drawn=drawn)


class RecursiveState(DrawnState):
    previous: Array
    gradient: Array


class GfmPlus(Baseline):
    name = "gfm_plus"
    reset_size: int = static()
    period: int = static()

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        batch, _ = self.batch_size.forecast(evals / 4, iters)
        mean_cost = (2 * self.reset_size + 4 * batch * (self.period - 1)) / self.period
        return self.sampler.varying(batch), min(evals, mean_cost * iters)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"reset_batch_size": self.reset_size}

    def is_reset(self, state: State) -> Array:
        return state.num_iters % self.period == 0

    def cost(self, state: State) -> Array:
        return jnp.where(
            self.is_reset(state), 2 * self.reset_size, 4 * state.batch_size
        )

    def start(self, space: ScaledSpace, state: State) -> RecursiveState:
        x = state.point
        common = self.first_fields(state)
        return RecursiveState(**common, drawn=x, previous=x, gradient=jnp.zeros_like(x))

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: RecursiveState
    ) -> tuple[State, Info]:
        learning_rate, smoothing = self.settings(state)
        reset, size = self.is_reset(state), state.batch_size
        here = oracle.gradient(
            state.point, smoothing, jnp.where(reset, self.reset_size, size)
        )
        before = oracle.gradient(state.previous, smoothing, jnp.where(reset, 0, size))
        # If different pairs were dropped, the difference is only noise.
        is_alike = (here.num_dropped == before.num_dropped).astype(state.point.dtype)
        change = (here.gradient - before.gradient) * is_alike
        gradient = jnp.where(reset, here.gradient, state.gradient + change)
        x, residual = space.descend(state.point, gradient, learning_rate)
        new, info = self.conclude(
            state,
            here,
            residual,
            point=x,
            previous=state.point,
            gradient=gradient,
            drawn=self.redrawn(state, state.point, state.num_iters + 1),
        )
        return new, info.replace(batch_size=jnp.where(reset, self.reset_size, size))


class OnlineState(DrawnState):
    increment: Array
    window_mean: Array


class OnlineToNonconvex(Baseline):
    name = "kornowski_shamir"
    max_step: Numeric
    window: int = static()

    def start(self, space: ScaledSpace, state: State) -> OnlineState:
        x = state.point
        common = self.first_fields(state)
        return OnlineState(
            **common, drawn=x, increment=jnp.zeros_like(x), window_mean=x
        )

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: OnlineState
    ) -> tuple[State, Info]:
        learning_rate, smoothing = self.settings(state)
        k, start = state.num_iters, state.point
        x = space.project(space.move(start, state.increment))
        share = counter.uniform(state.key, k, draw=1).astype(x.dtype)
        between = start + share * (x - start)
        estimate = oracle.gradient(between, smoothing, state.batch_size)
        increment = space.between(start, x) - learning_rate * estimate.gradient
        increment = capped(increment, jnp.asarray(self.max_step, x.dtype))

        filled = k % self.window + 1
        mean = state.window_mean + (between - state.window_mean) / filled.astype(
            x.dtype
        )
        drawn = self.redrawn(state, mean, k // self.window + 1)
        has_turn = (filled == self.window) | (k < self.window)
        return self.conclude(
            state,
            estimate,
            space.descend(between, estimate.gradient, learning_rate)[1],
            point=x,
            increment=increment,
            window_mean=mean,
            drawn=jnp.where(has_turn, drawn, state.drawn),
        )

    def probed(self, state: OnlineState) -> Array:
        share = float(counter.uniform(state.key, state.num_iters - 1, draw=1))
        return state.last_good + share * (state.point - state.last_good)


def _fields(
    output: str, *settings: Any
) -> tuple[Setting, Setting, BatchRule, Sampler, str]:
    output = checks.choice("output", output, ("random", "last"))
    return *checked_settings(*settings), output


def gfm(
    learning_rate: Setting,
    smoothing: Setting,
    batch_size: Setting | BatchRule = 1,
    *,
    directions: Kind = "sphere",
    output: str = "random",
) -> Solver:
    """The gradient-free method of Lin, Zheng and Jordan (2022), in its stochastic form.

        x_{k+1} = x_k − γ g(x_k)

    Args:
        learning_rate, smoothing, batch_size, directions: as in `jzo.vrg_zo`.
        output: "random", a uniform draw from x_0..x_{K−1}, or "last".

    Examples:
        >>> import jzo
        >>> solver = jzo.baselines.gfm(0.01, 0.05, output="last")
        >>> fun = lambda x: abs(x - 1).sum()
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=solver, max_iters=900)
        >>> print(result.x.round(2))
        [1. 1.]
    """
    return Gfm(*_fields(output, learning_rate, smoothing, batch_size, directions))


def gfm_plus(
    learning_rate: Setting,
    smoothing: Setting,
    batch_size: Setting | BatchRule,
    *,
    reset_batch_size: int,
    period: int,
    directions: Kind = "sphere",
    output: str = "random",
) -> Solver:
    """GFM+ of Chen, Xu and Luo (2023), which corrects a running estimate.

        v_k = g(x_k; b′ samples)                        if k mod m = 0
        v_k = v_{k−1} + g(x_k; S_k) − g(x_{k−1}; S_k)   otherwise, with |S_k| = b
        x_{k+1} = x_k − γ v_k

    Args:
        batch_size: b. Such an iteration costs 4b evaluations.
        reset_batch_size: b′. Such an iteration costs 2b′.
        period: m.
        learning_rate, smoothing, directions, output: as in `gfm`.

    Examples:
        >>> import jzo
        >>> solver = jzo.baselines.gfm_plus(
        ...     0.01, 0.1, 4, reset_batch_size=32, period=8, output="last"
        ... )
        >>> fun = lambda x: abs(x - 1).sum()
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=solver, max_iters=300)
        >>> print(result.x.round(2))
        [1. 1.]
    """
    return GfmPlus(
        *_fields(output, learning_rate, smoothing, batch_size, directions),
        checks.count("reset_batch_size", reset_batch_size),
        checks.count("period", period),
    )


def kornowski_shamir(
    learning_rate: Setting,
    smoothing: Setting,
    batch_size: Setting | BatchRule = 1,
    *,
    max_step: Scalar,
    window: int,
    directions: Kind = "sphere",
    output: str = "random",
) -> Solver:
    """The online-to-nonconvex method of Kornowski and Shamir (2024).

    Online gradient descent learns the step Δ. With Δ_1 = 0 and s_t uniform on [0, 1]:

        x_t = x_{t−1} + Δ_t,    z_t = x_{t−1} + s_t Δ_t
        Δ_{t+1} = Δ_t − γ g(z_t), shortened to length D if it is longer

    Args:
        max_step: D.
        window: M. Their theorem takes M·D to be about the radius of stationarity.
        output: "random", the mean of z over one of the whole windows of M iterations,
            drawn uniformly as in their theorem; or "last", x_K.
        learning_rate, smoothing, batch_size, directions: as in `gfm`.

    Examples:
        >>> import jzo
        >>> solver = jzo.baselines.kornowski_shamir(
        ...     1e-4, 0.1, max_step=0.002, window=50, output="last"
        ... )
        >>> fun = lambda x: abs(x - 1).sum()
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=solver, max_iters=3000)
        >>> print(result.x.round(1))
        [1. 1.]
    """
    return OnlineToNonconvex(
        *_fields(output, learning_rate, smoothing, batch_size, directions),
        checks.real("max_step", max_step),
        checks.count("window", window),
    )
