"""A record of a run that has the same size however long the run is."""

from typing import Any

import numpy as np
from jax import Array, lax

from jzo._core import checks
from jzo._core.arrays import with_rows, xp
from jzo._core.pytree import AnyArray, Node, is_array, is_traced
from jzo._solvers.state import Info

NUM_SLOTS = 448  # 32, and 16 for each doubling from 2**5 to 2**31
_ROWS_SHOWN = 12
_NAMES = (
    "num_iters",
    "num_evals",
    "value",
    "residual",
    "learning_rate",
    "smoothing",
    "batch_size",
)


def _column(table: str, index: int) -> Any:
    return property(lambda self: getattr(self, table)[..., index])


class History(Node):
    """A table of a run's progress, with a row for some of its iterations.

    It keeps the first 32 iterations, then 16 for each doubling of k, then the last.
    Every column has 448 entries. The first `size` are distinct, and the rest repeat
    the last, so that a column can be plotted as it is. The columns are `num_iters`,
    `num_evals`, and the fields of the iteration's info: `value`, `residual`,
    `learning_rate`, `smoothing` and `batch_size`.
    """

    counts: AnyArray
    reals: AnyArray

    num_iters = _column("counts", 0)
    num_evals = _column("counts", 1)
    batch_size = _column("counts", 2)
    value = _column("reals", 0)
    residual = _column("reals", 1)
    learning_rate = _column("reals", 2)
    smoothing = _column("reals", 3)

    @property
    def size(self) -> Array:
        done = self.num_iters
        return (done[..., 1:] > done[..., :-1]).sum(-1) + (done[..., 0] > 0)

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(getattr(self, name))[: int(self.size)] for name in _NAMES
        }

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each distinct entry."""
        pandas = checks.optional_import("pandas", "pandas", "to_pandas")
        if np.ndim(self.size):
            raise ValueError(
                "This is the history of several runs. Choose one first, with "
                "jax.tree.map(lambda column: column[i], history)."
            )
        return pandas.DataFrame(self._columns())

    def __repr__(self) -> str:
        """A table of some rows, from the first to the last."""
        if is_traced(self) or not is_array(self.counts) or np.ndim(self.size):
            return f"History({', '.join(_NAMES)})"
        size, table = int(self.size), self._columns()
        rows = np.linspace(0, size - 1, min(size, _ROWS_SHOWN)).round().astype(int)
        columns = [[name, *map(_cell, column[rows])] for name, column in table.items()]
        aligned = ([cell.rjust(max(map(len, one))) for cell in one] for one in columns)
        return "\n".join(map("  ".join, zip(*aligned, strict=True)))


def _cell(number: np.number) -> str:
    return str(number) if number.dtype.kind == "i" else f"{number:.5g}"


def empty_history(dtype: Any) -> History:
    return History(np.zeros((NUM_SLOTS, 3), np.int32), np.zeros((NUM_SLOTS, 4), dtype))


def _slot(k: Array) -> tuple[Array, Array]:
    """The slot that covers iteration k, and whether k is the one that fills it."""
    bits = np.uint32(k).item().bit_length() if xp.is_numpy else 32 - lax.clz(k)
    shift = xp.maximum(bits - 5, 0)
    return 16 * shift + (k >> shift), (k >> shift << shift) == k


def _rows(num_iters: Array, num_evals: Array, info: Info) -> History:
    reals = info.value, info.residual, info.learning_rate, info.smoothing
    counts = num_iters, num_evals, info.batch_size
    return History(xp.stack(counts, -1), xp.stack(reals, -1))


def record(
    history: History, k: Array, num_evals: Array, info: Info, done: Array
) -> History:
    """Notes those of the iterations k that were `done` and have a slot."""
    slot, fills = _slot(k)
    if xp.is_numpy and not fills:
        return history
    slot = xp.where(done & fills, slot, NUM_SLOTS)
    rows = _rows(k + 1, num_evals, info)
    return History(
        with_rows(history.counts, slot, rows.counts),
        with_rows(history.reals, slot, rows.reals),
    )


def closed(history: History, num_iters: Array, num_evals: Array, last: Info) -> History:
    """Fills the unused slots with the last iteration."""
    slots = xp.arange(NUM_SLOTS, dtype=np.int32)
    unused = slots[:, None] > _slot(num_iters - 1)[0]
    row = _rows(num_iters, num_evals, last)
    return History(
        xp.where(unused, row.counts, history.counts),
        xp.where(unused, row.reals, history.reals),
    )
