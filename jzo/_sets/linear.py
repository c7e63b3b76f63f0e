"""Linear inequalities and equations."""

import numpy as np
from jax import Array, lax

from jzo._core.arrays import xp
from jzo._core.layout import Layout, is_scalar
from jzo._core.linalg import dot, inner, ratio
from jzo._core.pytree import (
    AnyArray,
    PyTree,
    Scalar,
    array_module,
    is_traced,
    lists_to_arrays,
    shield,
)
from jzo._sets.base import ConvexSet, Faces, Projection, flat_values, metric_weights


class Halfspace(ConvexSet):
    normal: PyTree
    offset: AnyArray

    def bind(self, layout: Layout, fixed: tuple) -> "Halfspace":
        normal = flat_values("normal", self.normal, layout, 0.0)
        library = array_module(normal, self.offset)
        normal = library.broadcast_to(normal, (layout.size,))
        largest = abs(normal).max()
        if library is np and largest == 0 and self.offset < 0:
            raise ValueError(
                "halfspace is empty: its normal is zero and its offset negative."
            )
        divisor = library.where(
            largest > 0, largest, 1
        )  # so that squares stay in range
        offset = library.asarray(self.offset / divisor, layout.dtype)
        return Halfspace(normal / divisor, offset)

    def projection(self, scale: Array | None) -> Projection:
        along = metric_weights(scale, self.normal) * self.normal

        def step_inside(x: Array) -> Array:
            excess = xp.maximum(inner(self.normal, x) - self.offset, 0)
            return x - along * ratio(excess, inner(self.normal, along))

        # The second pass removes the rounding error that a distant x leaves.
        return lambda x: step_inside(step_inside(x))

    def involves(self) -> AnyArray:
        return self.normal != 0

    def _faces(self, probes: Array) -> Faces:
        return Faces(
            lambda rows: rows @ self.normal[:, None], xp.reshape(self.offset, 1)
        )


class Affine(ConvexSet):
    may_be_empty = True
    matrix: AnyArray
    rhs: AnyArray

    def bind(self, layout: Layout, fixed: tuple) -> "Affine":
        if self.matrix.shape[1] != layout.size:
            raise ValueError(
                f"affine's matrix needs one column for each of the {layout.size} "
                f"variables, but has shape {self.matrix.shape}."
            )
        library = array_module(self)
        # Unit rows, so that no equation looks redundant for its units alone.
        lengths = library.linalg.norm(self.matrix, axis=1)
        lengths = library.where(lengths > 0, lengths, 1)
        matrix, rhs = self.matrix / lengths[:, None], self.rhs / lengths
        if library is np:
            matrix, rhs = _independent_rows(matrix, rhs, layout.dtype)
        return Affine(matrix.astype(layout.dtype), rhs.astype(layout.dtype))

    def projection(self, scale: Array | None) -> Projection:
        factor = 1.0 if scale is None else scale / scale.max()
        scaled = self.matrix * xp.reshape(factor, (1, -1))
        lengths = xp.linalg.norm(scaled, axis=1)
        inverse = _pseudo_inverse(ratio(scaled, lengths[:, None]))

        def correct(x: Array) -> Array:
            error = ratio(dot(self.matrix, x) - self.rhs, lengths)
            return x - factor * dot(inverse, error)

        # The second pass removes the rounding error that a distant x leaves.
        return lambda x: correct(correct(x))

    def involves(self) -> AnyArray:
        return (abs(self.matrix) > xp.finfo(self.matrix.dtype).eps).any(0)

    def _faces(self, probes: Array) -> Faces:
        normals = xp.vstack([self.matrix, -self.matrix])
        return Faces(lambda rows: rows @ normals.T, xp.hstack([self.rhs, -self.rhs]))

    def misses(self, x: Array) -> AnyArray:
        error = abs(dot(self.matrix, x) - self.rhs)
        size = dot(abs(self.matrix), abs(x)) + abs(self.rhs)
        return xp.any(error > xp.finfo(x.dtype).eps ** 0.5 * size.max(initial=0))


def _pseudo_inverse(matrix: Array) -> Array:
    u, values, vt = (np if xp.is_numpy else lax).linalg.svd(matrix, full_matrices=False)
    cutoff = 10 * xp.finfo(matrix.dtype).eps * values.max(initial=0)
    return dot(vt.T * ratio(1, xp.where(values > cutoff, values, 0))[None], u.T)


def _independent_rows(
    matrix: np.ndarray, rhs: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Equivalent orthonormal equations, found in float64."""
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 10 * np.finfo(dtype).eps * values.max()
    reachable = u[:, kept].T @ rhs
    error = np.linalg.norm(u[:, kept] @ reachable - rhs)
    if error > np.finfo(dtype).eps ** 0.5 * np.linalg.norm(rhs):
        raise ValueError(
            "affine is empty: matrix @ x = rhs has no solution. Remove the equations "
            "that contradict each other."
        )
    return vt[kept], reachable / values[kept]


def halfspace(normal: PyTree, offset: Scalar) -> ConvexSet:
    """The set {x : ⟨normal, x⟩ ≤ offset}.

    Args:
        normal: coefficients in the structure of x0, or one number for all.
        offset: a number.

    Examples:
        >>> import jzo
        >>> jzo.halfspace([1.0, 1.0], 1.0)([2.0, 1.0]).tolist()
        [1.0, 0.0]
    """
    if not is_scalar(offset) or not (is_traced(offset) or np.greater(offset, -np.inf)):
        raise ValueError(f"offset must be one number above -inf, but got {offset!r}.")
    return Halfspace(shield(lists_to_arrays(normal)), offset)


def affine(matrix: AnyArray, rhs: AnyArray) -> ConvexSet:
    """The set {x : matrix @ x = rhs}. Redundant equations are allowed.

    Args:
        matrix: shape (m, n), or (n,) for one equation. For a pytree, x is its
            variables raveled and joined in the order of `jax.tree.leaves`.
        rhs: shape (m,), or one number for all equations.

    Examples:
        >>> import jzo
        >>> print(jzo.affine([1.0, 1.0], 3.0)([0.0, 1.0]).round(4))
        [1. 2.]
    """
    library = array_module(matrix, rhs)
    matrix, rhs = (
        library.atleast_2d(library.asarray(matrix, float)),
        library.asarray(rhs, float),
    )
    if matrix.ndim != 2 or not matrix.size or rhs.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"affine needs a matrix of shape (m, n) and an rhs of shape (m,), but got "
            f"{matrix.shape} and {rhs.shape}."
        )
    if library is np and not (np.isfinite(matrix).all() and np.isfinite(rhs).all()):
        raise ValueError("affine's matrix and rhs must be finite.")
    return Affine(matrix, library.broadcast_to(rhs, matrix.shape[:1]))
