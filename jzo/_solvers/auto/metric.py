"""A basis in which F looks round, changed a few rows at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._compile.cpu import LARGEST_SMALL_ARRAY
from jzo._core.linalg import dot, inner
from jzo._core.pytree import Node


class Metric(Node):
    """A step z in round coordinates moves the point by z·`basis`, in widths.

    Slopes s along the rows of `basis` make the gradient s·`dual`.
    """

    basis: Array
    dual: Array

    def rows(self, index: Array | None) -> "Metric":
        """The rows at `index`, or all of them for None."""
        return self if index is None else Metric(self.basis[index], self.dual[index])

    def with_rows(self, index: Array | None, rows: "Metric") -> "Metric":
        if index is None:
            return rows
        return Metric(
            self.basis.at[index].set(rows.basis, unique_indices=True),
            self.dual.at[index].set(rows.dual, unique_indices=True),
        )

    def rotated(self, rotation: Array) -> "Metric":
        return Metric(product(rotation, self.basis), product(rotation, self.dual))

    def stretched(self, factors: Array) -> "Metric":
        return Metric(self.basis * factors[:, None], self.dual / factors[:, None])

    def sheared(self, v: Array, s: Array) -> "Metric":
        """The basis (I + v sᵀ)·basis. The dual follows by Sherman and Morrison."""
        back = s / (1 + inner(v, s))
        return Metric(
            self.basis + v[:, None] * dot(s, self.basis)[None, :],
            self.dual - back[:, None] * dot(v, self.dual)[None, :],
        )


def identity_metric(n: int, dtype: np.dtype) -> Metric:
    return Metric(jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype))


def product(a: Array, b: Array) -> Array:
    """a·b. A small one is written out, so that a CPU can fuse it into its loop."""
    if a.size * b.shape[1] > LARGEST_SMALL_ARRAY:
        return dot(a, b)
    return (a[:, :, None] * b[None, :, :]).sum(1)
