"""What every set provides, and the set defined by a user's own projection."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jzo._compile.cache import compiled
from jzo._compile.function import UserFunction, user_function
from jzo._core.arrays import in_numpy, map_rows, while_loop, xp
from jzo._core.checks import UNTRACEABLE
from jzo._core.front_end import front_end
from jzo._core.layout import Layout, is_scalar
from jzo._core.linalg import inner, norm, ratio
from jzo._core.pytree import (
    AnyArray,
    Node,
    PyTree,
    array_module,
    is_array,
    is_traced,
    reveal,
)
from jzo._core.start import read_start

Projection = Callable[[Array], Array]
_MAX_SPLITTING_STEPS = 1000


class Faces(NamedTuple):
    """Linear inequalities `heights(rows) ≤ offsets`. An offset may be infinite."""

    heights: Callable[[Array], Array]
    offsets: Array

    def excess(self, rows: Array) -> Array:
        return self.heights(rows) - self.offsets


def joined(parts: list[Faces]) -> Faces:
    return Faces(
        lambda rows: xp.concatenate([part.heights(rows) for part in parts], -1),
        xp.concatenate([part.offsets for part in parts]),
    )


class ConvexSet(Node):
    """A closed convex set, for `constraint=` or `subject_to=`.

    Functions such as `jzo.box` and `jzo.l2_ball` make one. Calling it projects a point.
    """

    may_be_empty: ClassVar[bool] = False  # if so, `misses` tells

    @front_end
    def __call__(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        layout, flat, fixed = read_start(x)
        return layout.unflatten(_project(self.bind(layout, fixed), flat), fixed)

    def bind(self, layout: Layout, fixed: tuple) -> "ConvexSet":
        raise NotImplementedError

    def projection(self, scale: Array | None) -> Projection:
        """For a bound set, x ↦ argmin over y in the set of ‖(y − x)/scale‖."""
        raise NotImplementedError

    def widths(self, n: int) -> AnyArray:
        """For a bound set, about how far each of its n variables can range."""
        return np.inf

    def involves(self) -> AnyArray:
        """For a bound set, which variables it says anything about."""
        return True

    def misses(self, x: Array) -> AnyArray:
        """Whether a projected point is outside, which means that the set is empty."""
        return False

    def _faces(self, probes: Array) -> Faces:
        """Inequalities that the bound set meets, and that describe it near `probes`.

        Each probe that is outside gives a cutting plane through its projection.
        """
        nearest = map_rows(self.projection(None), probes)
        gaps = probes - nearest
        is_cut = norm(gaps) > 16 * xp.finfo(probes.dtype).eps * norm(probes)
        normals = xp.where(is_cut[:, None], ratio(gaps, norm(gaps)[:, None]), 0)
        offsets = xp.where(is_cut, inner(normals, nearest), np.inf)
        return Faces(lambda rows: rows @ normals.T, offsets)


@compiled
def _project(region: ConvexSet, x: Array) -> Array:
    return region.projection(None)(x)


def flat_values(
    name: str, tree: PyTree, layout: Layout, default: float | None = None
) -> AnyArray:
    """Finite numbers, one per variable or one for all, in the flat vector's type."""
    tree = reveal(tree)
    values = tree if is_scalar(tree) else layout.spread(name, tree, default)
    values = array_module(values).asarray(values, layout.dtype)
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but got {tree!r}.")
    return values


def metric_weights(scale: Array | None, x: Array) -> Array:
    """How readily each coordinate gives way in a projection: scale², at most 1."""
    return xp.ones_like(x) if scale is None else (scale / scale.max()) ** 2


class Custom(ConvexSet):
    """The set of a Euclidean projection that acts on the user's pytree."""

    function: Any
    fixed: tuple = ()

    def bind(self, layout: Layout, fixed: tuple) -> "Custom":
        function = self.function
        if isinstance(function, UserFunction):
            with in_numpy(False):  # it may call jzo's own sets
                function = function.staged(
                    functools.partial(_projected, layout.relaxed),
                    jax.ShapeDtypeStruct((layout.size,), layout.dtype),
                    tuple(map(jax.typeof, fixed)),
                )
        return Custom(function, fixed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (layout := state.pop("layout", None)) is not None:  # pickled by version 0.1
            function = user_function(reveal(state["function"]))
            state = vars(Custom(function).bind(layout, state["fixed"]))
        vars(self).update(state)

    def _euclidean(self, x: Array) -> Array:
        if not xp.is_numpy:
            return self.function(x, self.fixed)
        with in_numpy(False):  # the user has written it in JAX
            return jax.device_get(_called(self, x))

    def projection(self, scale: Array | None) -> Projection:
        if scale is None:
            return self._euclidean
        # Douglas-Rachford splitting, from a start that is exact for a box.
        stiffness = scale.min() * scale.max() / scale**2

        def project(x: Array) -> Array:
            def improve(carry: tuple) -> tuple:
                steps, z, y, _ = carry
                change = (stiffness * (x - y) + y - z) / (stiffness + 1)
                noise = 4 * xp.finfo(x.dtype).eps * (abs(y) + abs(x))
                moving = xp.any(abs(change) > noise)
                return steps + 1, z + change, self._euclidean(z + change), moving

            y = self._euclidean(x)
            z = y + stiffness * (x - y)
            return while_loop(
                lambda carry: carry[3] & (carry[0] < _MAX_SPLITTING_STEPS),
                improve,
                (0, z, self._euclidean(z), xp.any(x != y)),
            )[2]

        return project


@compiled
def _called(region: Custom, x: Array) -> Array:
    return region._euclidean(x)


def _projected(layout: Layout, function: Callable, x: Array, fixed: tuple) -> Array:
    try:
        projected = function(layout.unflatten(x, fixed, widen=True))
    except (*UNTRACEABLE, TypeError) as error:
        if not isinstance(error, UNTRACEABLE) and "immutable" not in str(error):
            raise
        raise TypeError(
            "constraint cannot be traced by JAX: it calls NumPy on x, branches on it "
            "or assigns to it. It runs inside JAX even for a black box. Write the "
            "projection with jax.numpy and jnp.where, or use a set such as jzo.box."
        ) from error
    try:
        flat = layout.flatten(projected)[0]
    except (TypeError, ValueError):
        flat = None
    if flat is None or flat.shape != x.shape:
        raise TypeError(
            f"constraint must return a point with the structure and shapes of x0, "
            f"but returned {projected!r}."
        )
    arrays = filter(is_array, jax.tree.leaves(projected))
    if {array.dtype.kind for array in arrays} == {"b"}:
        raise TypeError(
            "constraint returned bools, but must return the nearest feasible "
            "point. For inequalities, use jzo.box or jzo.halfspace."
        )
    return flat


def with_staged_projections(tree: PyTree, layout: Layout, fixed: tuple) -> PyTree:
    """Reads the projections now, so that a later `bind` does not."""
    return jax.tree.map(
        lambda node: node.bind(layout, fixed) if isinstance(node, Custom) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Custom),
    )


def as_set(name: str, constraint: Any) -> ConvexSet:
    if isinstance(constraint, ConvexSet):
        return constraint
    if not callable(constraint):
        raise TypeError(
            f"{name} must be a set such as jzo.box(lower, upper) or a projection "
            f"x -> x, but got {constraint!r}."
        )
    if inspect.isfunction(constraint) and "jzo._sets." in str(constraint.__module__):
        raise TypeError(
            f"{name} must be a set, but got the function that makes one. Call it: "
            f"jzo.{constraint.__name__}(...)."
        )
    return Custom(user_function(constraint))
