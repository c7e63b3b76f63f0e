"""Settings that are a number or a schedule, and what a batch rule implies for a run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._compile.cache import compiled
from jzo._compile.function import UserFunction, user_function
from jzo._core import checks
from jzo._core.budget import UNLIMITED, Budget
from jzo._core.pytree import (
    AnyArray,
    Node,
    Numeric,
    PyTree,
    Scalar,
    is_traced,
    reveal,
    static,
)

Setting = Scalar | Callable[[Array], Scalar]  # a number, or a schedule of k
LARGEST_BATCH = 2**28  # four evaluations for each pair still fit in an int32
_UNKNOWN_BATCH = 128  # what to plan for when the batch cannot be foreseen


@jax.tree_util.register_static
class Reread:
    """Functions that cannot be staged ahead. Each call compiles for a new wrapper."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __repr__(self) -> str:
        return f"<{type(self.function).__name__}>"


def real_setting(name: str, value: Any, *, zero_ok: bool = False) -> Any:
    """A checked number or schedule, as a pytree."""
    if not callable(value):
        return checks.real(name, value, zero_ok=zero_ok)
    if isinstance(value, Node):
        return value  # one of ours, checked when it was made
    checks.real(f"{name} at iteration 0", value(0), zero_ok=zero_ok)
    return user_function(value)


def with_staged_schedules(tree: PyTree) -> PyTree:
    """A solver or a rule with its schedules as they are now, for a cached program."""

    def is_function(node: Any) -> bool:
        return isinstance(node, UserFunction | Reread)

    def read(node: Any) -> Any:
        if isinstance(node, UserFunction):
            return node.staged(_scheduled, jax.ShapeDtypeStruct((), np.int32))
        return Reread(node.function) if isinstance(node, Reread) else node

    return jax.tree.map(read, tree, is_leaf=is_function)


def _scheduled(schedule: Callable, k: Array) -> Numeric:
    try:
        return schedule(k)
    except checks.UNTRACEABLE as error:
        raise TypeError(
            "A schedule cannot be traced by JAX: it calls NumPy on, or branches on, "
            "the iteration. Write it with jax.numpy and jnp.where, or take one from "
            "jzo.schedules or optax."
        ) from error


def value_at(setting: Setting, k: Array, dtype: Any) -> Array:
    setting = reveal(setting)
    return jnp.asarray(setting(k) if callable(setting) else setting, dtype)


def whole(size: Numeric) -> Array:
    """⌈size⌉ as a batch, not counting the rounding error in 5 + 0.1·10."""
    size = jnp.asarray(size)
    if jnp.issubdtype(size.dtype, jnp.floating):
        slack = jnp.minimum(2 * jnp.finfo(size.dtype).eps * size, 0.25)
        size = jnp.ceil(size - slack)
    return jnp.clip(size, 1, LARGEST_BATCH).astype(np.int32)


class BatchRule(Node):
    """Says how many pairs each iteration gets."""

    def first(self) -> Array:
        raise NotImplementedError

    def following(self, k: Array, size: Array, noise: Array, left: Array) -> Array:
        """The batch of iteration k.

        Args:
            size: the batch before it.
            noise: that batch's error as a multiple of its residual.
            left: the pairs that the budget still allows.
        """
        raise NotImplementedError

    def forecast(self, pairs: float, iters: float) -> tuple[int, float]:
        """Before tracing: a typical batch, and about how many pairs the run uses."""
        return _UNKNOWN_BATCH, 0

    def planned_iters(self, budget: Budget, cost: int) -> Array:
        """K at `cost` evaluations a pair, or an upper limit if it is unknown."""
        return budget.max_iters


class Constant(BatchRule):
    size: int = static()

    def __repr__(self) -> str:
        return repr(self.size)

    def first(self) -> Array:
        return jnp.int32(self.size)

    def following(self, k: Array, size: Array, noise: Array, left: Array) -> Array:
        return size

    def forecast(self, pairs: float, iters: float) -> tuple[int, float]:
        return self.size, min(pairs, iters * self.size)

    def planned_iters(self, budget: Budget, cost: int) -> Array:
        affordable = budget.max_evals // (cost * self.size)
        limited = budget.max_evals < UNLIMITED
        return jnp.minimum(budget.max_iters, jnp.where(limited, affordable, UNLIMITED))


class Scheduled(BatchRule):
    schedule: Setting

    def __repr__(self) -> str:
        return repr(self.schedule)

    def at(self, k: AnyArray) -> Array:
        schedule = reveal(self.schedule)
        return whole(schedule(k) if callable(schedule) else schedule)

    def first(self) -> Array:
        return self.at(jnp.int32(0))

    def following(self, k: Array, size: Array, noise: Array, left: Array) -> Array:
        return self.at(k)

    def forecast(self, pairs: float, iters: float) -> tuple[int, float]:
        sizes = _sizes_on_grid(with_staged_schedules(self))
        if sizes is None:
            return super().forecast(pairs, iters)
        totals = np.append(0, np.cumsum(np.diff(_GRID) * (sizes[:-1] + sizes[1:]) / 2))
        if min(pairs, iters) == np.inf:
            return int(np.interp(1000, _GRID, totals) / 1000), 0
        length = max(min(iters, np.interp(pairs, totals, _GRID)), 1)
        used = np.interp(length, _GRID, totals)
        return int(used / length), min(used, pairs)

    def planned_iters(self, budget: Budget, cost: int) -> Array:
        def fits(carry: tuple) -> Array:
            k, left = carry
            return limited & (k < budget.max_iters) & (self.at(k) <= left)

        limited = budget.max_evals < UNLIMITED
        start = jnp.int32(0), budget.max_evals // cost
        k, _ = lax.while_loop(fits, lambda c: (c[0] + 1, c[1] - self.at(c[0])), start)
        return jnp.where(limited, k, budget.max_iters)


_GRID = np.append(0, np.unique(np.geomspace(1, UNLIMITED - 1, 200).astype(np.int32)))


def _sizes_on_grid(rule: Scheduled) -> np.ndarray | None:
    if is_traced(rule):
        return None
    with jax.ensure_compile_time_eval():
        sizes = _on_grid(rule)
    return None if is_traced(sizes) else np.asarray(sizes, float)


@compiled
def _on_grid(rule: Scheduled) -> Array:
    return jax.vmap(rule.at)(_GRID.astype(np.int32))


class NormTest(BatchRule):
    start: Numeric
    theta: Numeric
    max_size: Numeric

    def __repr__(self) -> str:
        is_free = not is_traced(self.max_size) and self.max_size == LARGEST_BATCH
        limit = "" if is_free else f", {self.max_size}"
        return f"jzo.schedules.norm_test({self.start}, {self.theta}{limit})"

    def first(self) -> Array:
        return jnp.int32(self.start)

    def following(self, k: Array, size: Array, noise: Array, left: Array) -> Array:
        growth = jnp.clip(jnp.nan_to_num((noise / self.theta) ** 2, nan=1), 1, 2)
        ceiling = jnp.minimum(self.max_size, left // 8).astype(np.int32)
        return jnp.maximum(
            size, jnp.minimum(whole(size.astype(growth.dtype) * growth), ceiling)
        )

    def forecast(self, pairs: float, iters: float) -> tuple[int, float]:
        largest = _UNKNOWN_BATCH if is_traced(self.max_size) else self.max_size
        return int(min(_UNKNOWN_BATCH, largest, pairs / 32 + 2)), 0


def batch_rule(batch_size: Setting | BatchRule, name: str = "batch_size") -> BatchRule:
    if isinstance(batch_size, BatchRule):
        return batch_size
    if callable(batch_size) or is_traced(batch_size):
        return Scheduled(real_setting(name, batch_size))
    size = checks.count(name, batch_size)
    if size > LARGEST_BATCH:
        raise ValueError(f"{name} must be at most 2**28, but got {batch_size}.")
    return Constant(size)
