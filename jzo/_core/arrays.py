"""One source for two array libraries: JAX in a program, and NumPy for a black box.

`xp` is `jax.numpy`, except inside `in_numpy`. There it is NumPy, the control flow below
is Python's own, and nothing is traced or compiled. NumPy writes in place, so code that
runs on both must not apply `+=` or the like to an array that it was given.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jzo._core.pytree import AnyArray, PyTree

T = TypeVar("T")


class _Namespace(threading.local):
    is_numpy = False

    def __getattr__(self, name: str) -> Any:
        if not self.is_numpy:
            return getattr(jnp, name)
        found = vars(self)[name] = getattr(np, name)  # the next look is a quick one
        return found


xp: Any = _Namespace()


@contextlib.contextmanager
def in_numpy(enabled: bool = True) -> Iterator[None]:
    """For this thread. As in JAX, an overflow or a NaN passes without a warning."""
    before = xp.is_numpy
    vars(xp).clear()
    xp.is_numpy = enabled
    try:
        with np.errstate(all="ignore") if enabled else contextlib.nullcontext():
            yield
    finally:
        vars(xp).clear()
        xp.is_numpy = before


@contextlib.contextmanager
def like_numpy() -> Iterator[None]:
    """Has JAX broadcast, promote and multiply matrices as NumPy does."""
    with contextlib.ExitStack() as stack:
        if not xp.is_numpy:
            stack.enter_context(jax.numpy_rank_promotion("allow"))
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
            stack.enter_context(jax.default_matmul_precision("highest"))
        yield


def select(condition: AnyArray, if_true: T, if_false: T) -> T:
    """One of two pytrees, by a single bool."""
    if xp.is_numpy:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def choose(
    condition: AnyArray, if_true: Callable[[], T], if_false: Callable[[], T]
) -> T:
    """`select`, for cheap work that NumPy can skip but a program does best to keep."""
    if xp.is_numpy:
        return if_true() if condition else if_false()
    return select(condition, if_true(), if_false())


def typed_like(new: T, old: PyTree) -> T:
    """With the types of `old`, as the branches and loops of a program need."""
    if xp.is_numpy:
        return new
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


def update_if(condition: AnyArray, update: Callable[[], T], old: T) -> T:
    """`update()` or else `old`. Only under `vmap` is the former always computed."""
    if xp.is_numpy:
        return update() if condition else old
    return lax.cond(condition, lambda: typed_like(update(), old), lambda: old)


def switch(
    index: AnyArray, branches: Sequence[Callable[[], T]], like: PyTree = None
) -> T:
    """What one of the branches returns, with the types of `like` if that is given."""
    if xp.is_numpy:
        return branches[index]()

    def typed(branch: Callable[[], T]) -> Callable[[], T]:
        return lambda: branch() if like is None else typed_like(branch(), like)

    return lax.switch(index, [typed(branch) for branch in branches])


def while_loop(goes_on: Callable, body: Callable[[T], T], carry: T) -> T:
    if not xp.is_numpy:
        return lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def repeat(times: int, body: Callable[[AnyArray, T], T], carry: T) -> T:
    if not xp.is_numpy:
        return lax.fori_loop(0, times, lambda i, c: typed_like(body(i, c), c), carry)
    for index in range(times):
        carry = body(index, carry)
    return carry


def map_rows(function: Callable[[AnyArray], AnyArray], table: AnyArray) -> AnyArray:
    """Applies a function from a vector to an array along the last axis."""
    rows = table.reshape(-1, table.shape[-1])
    if xp.is_numpy:
        mapped: AnyArray = np.stack([function(row) for row in rows])
    else:
        mapped = jax.vmap(function)(rows)
    return mapped.reshape(table.shape[:-1] + mapped.shape[1:])


def with_rows(table: AnyArray, index: AnyArray, rows: AnyArray) -> AnyArray:
    """A copy with `rows` at `index`. An index past the end is left out."""
    if not xp.is_numpy:
        rows = jnp.asarray(rows, table.dtype)  # as NumPy casts them
        return jnp.asarray(table).at[index].set(rows, mode="drop")
    table = table.copy()
    is_inside = np.less(index, len(table))
    if is_inside.all():
        table[index] = rows
    elif is_inside.any():
        table[index[is_inside]] = rows[is_inside]
    return table


def at_most(limit: int, count: AnyArray) -> int:
    """A length for `count` rows. A program needs a fixed one, and masks the rest."""
    return max(min(limit, int(count)), 1) if xp.is_numpy else limit
