"""What the solvers that follow a given (γ_k, η_k, N_k) have in common."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jzo._core.layout import Layout
from jzo._core.linalg import ratio
from jzo._core.pytree import static
from jzo._estimator.oracle import Estimate
from jzo._sampling.sampler import Kind, Sampler, checked_sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.settings import (
    BatchRule,
    Constant,
    Setting,
    batch_rule,
    real_setting,
    value_at,
)
from jzo._solvers.state import Info, State, common_fields


class ScheduledSolver(Solver):
    learning_rate: Setting
    smoothing: Setting
    batch_size: BatchRule
    sampler: Sampler = static()

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        batch, pairs = self.batch_size.forecast(evals / self.evals_per_pair, iters)
        if isinstance(self.batch_size, Constant):
            sampler = self.sampler.replace(batch=batch)
        else:
            sampler = self.sampler.varying(batch)
        return sampler, pairs * self.evals_per_pair

    def identity(self) -> str:
        shared = ", share_sample=True" * self.sampler.share_sample
        rank = f", rank={self.sampler.rank}" * self.sampler.is_low_rank
        return f"{self.name}(directions={self.sampler.kind!r}{rank}{shared})"

    def arguments(self) -> dict[str, Any]:
        sampler = self.sampler
        return vars(self) | vars(sampler) | {"directions": sampler.given_kind}

    def first_fields(self, state: State) -> dict[str, Any]:
        """The common fields, with the first batch of the schedule."""
        return common_fields(state) | {"batch_size": self.batch_size.first()}

    def settings(self, state: State) -> tuple[Array, Array]:
        """γ_k and η_k."""
        k, dtype = state.num_iters, state.point.dtype
        return value_at(self.learning_rate, k, dtype), value_at(
            self.smoothing, k, dtype
        )

    def conclude(
        self, state: State, estimate: Estimate, residual: Array, **changes: Any
    ) -> tuple[Any, Info]:
        """Applies `changes`, chooses the next batch and reports on the iteration."""
        size = state.batch_size
        left = (state.budget.max_evals - state.num_evals) // self.evals_per_pair - size
        noise = ratio(
            estimate.error, residual, jnp.where(estimate.error > 0, jnp.inf, 0)
        )
        following = self.batch_size.following(state.num_iters + 1, size, noise, left)
        info = Info(
            estimate.value, residual, estimate.error, *self.settings(state), size
        )
        # The residual is no guide, as it is also 0 on a bound that holds x.
        info = info.replace(is_flat=(estimate.gradient == 0).all())
        return state.replace(batch_size=following, **changes), info


def checked_settings(
    learning_rate: Setting,
    smoothing: Setting,
    batch_size: Setting | BatchRule,
    directions: Kind = "sphere",
    share_sample: bool = False,
    chunk_size: int | None = None,
) -> tuple[Setting, Setting, BatchRule, Sampler]:
    """The fields of a `ScheduledSolver`, from a user's arguments."""
    return (
        real_setting("learning_rate", learning_rate, zero_ok=True),
        real_setting("smoothing", smoothing),
        batch_rule(batch_size),
        checked_sampler(directions, share_sample, chunk_size),
    )
