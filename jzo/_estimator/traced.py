"""The oracle for an objective that JAX can trace."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._compile.cache import Options, loop_options
from jzo._compile.cpu import largest_array
from jzo._core.layout import Layout
from jzo._core.pytree import Node, Numeric, PyTree, static
from jzo._estimator.oracle import Oracle, Query, RandomQuery
from jzo._objective.problem import Problem, draw_samples, evaluate
from jzo._sampling.directions import Directions
from jzo._sampling.redrawn import Redrawn


class Objective(Node):
    """A traceable problem, seen as a function of the flat vector."""

    problem: Problem
    fixed: tuple
    layout: Layout = static()

    def __call__(self, points: Array, xi: PyTree) -> Array:
        def one(point: Array, xi: PyTree) -> Array:
            parts = self.layout.split(point)
            return evaluate(self.problem, self.layout, parts, self.fixed, xi)

        if all(len(leaf) == 1 for leaf in jax.tree.leaves(xi)):  # one ξ for all
            shared = jax.tree.map(lambda leaf: leaf[0], xi)
            return jax.vmap(one, (0, None))(points, shared)
        return jax.vmap(one)(points, xi)

    def options(self) -> Options:
        """The compiler options that suit this objective."""

        # Passed whole, the objective would stay alive in a cache of JAX's.
        leaves, structure = jax.tree.flatten(self)

        def once(leaves: list, point: Array, key: Array) -> Array:
            objective = jax.tree.unflatten(structure, leaves)
            one = jnp.zeros(1, np.int32)
            return objective(point, draw_samples(objective.problem, key, 0, one))

        n, key = self.layout.size, jax.ShapeDtypeStruct((4,), np.uint32)
        point = jax.ShapeDtypeStruct((1, n), self.layout.dtype)
        largest = largest_array(jax.make_jaxpr(once)(leaves, point, key).jaxpr)
        return loop_options(n, largest)

    def at_parts(self, parts: Iterable[Array], xi: PyTree) -> Array:
        """F at one point that is given leaf by leaf."""
        xi = jax.tree.map(lambda leaf: leaf[0], xi)
        return evaluate(self.problem, self.layout, parts, self.fixed, xi)[None]


class TracedOracle(Oracle):
    """Evaluates a JAX objective with `vmap`, a chunk at a time."""

    def __init__(self, objective: Objective, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.objective = objective
        self.xi: PyTree = None  # the samples that go with `drawn`

    def draw(self) -> tuple[Directions, PyTree]:
        """The random numbers of a batch that is one chunk, for `use`."""
        where = self.key, self.iteration
        xi = draw_samples(self.objective.problem, *where, self.sampler.samples(0))
        return self.sampler.directions(*where, 0), xi

    def use(self, draws: tuple[Directions, PyTree]) -> None:
        self.drawn, self.xi = draws

    def announce(self, query: Query) -> None:
        if self.sampler.is_frugal and isinstance(query, RandomQuery):
            # Outside the loop, XLA finds that these are the leaves.
            self.parts = self.objective.layout.split(query.x)

    def _samples(self, query: Query, first: Numeric) -> PyTree:
        samples = query.samples(first)
        is_drawn = isinstance(query, RandomQuery) or len(samples) == 1
        if self.xi is not None and is_drawn:
            return self.xi
        xi = draw_samples(self.objective.problem, self.key, self.iteration, samples)
        if query.sampler.is_single_chunk:
            self.xi = xi
        return xi

    def values(
        self, query: Query, first: Numeric, drawn: Directions | None
    ) -> tuple[Array, Array]:
        xi = self._samples(query, first)

        def side(sign: Numeric) -> Array:
            if isinstance(drawn, Redrawn) and not self.space.keep_feasible:
                return self.objective.at_parts(self._moved(query, drawn, sign), xi)
            return self.objective(query.points(self.space, first, sign, drawn), xi)

        if not self.sampler.is_frugal:
            return side(1), side(-1)
        plus, minus = lax.map(side, jnp.array([1, -1], self.objective.layout.dtype))
        return plus, minus

    def _moved(self, query: Any, drawn: Redrawn, sign: Array) -> Iterator[Array]:
        """The leaves of x ± ηv, with no flat copy of x, v or their sum."""
        for leaf, part in zip(self.objective.layout.variables, self.parts, strict=True):
            radius = query.radius
            radius = radius[leaf.start : leaf.stop] if jnp.ndim(radius) else radius
            yield drawn.added(part.ravel(), sign * radius, leaf.start).reshape(
                leaf.shape
            )
