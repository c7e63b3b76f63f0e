"""The oracle for an objective that JAX can trace."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._compile import memory
from jzo._compile.cache import Options, loop_options
from jzo._compile.cpu import largest_array
from jzo._core.layout import Layout
from jzo._core.pytree import Node, Numeric, PyTree, static
from jzo._estimator.factored.interpreter import Interpreter
from jzo._estimator.factored.matrix import Factored
from jzo._estimator.oracle import Oracle
from jzo._estimator.queries import NumberedQuery, Query, RandomQuery
from jzo._objective.evaluation import evaluate
from jzo._objective.problem import Problem, outputs_of
from jzo._objective.samples import draw_samples, sample_size
from jzo._sampling.directions import Directions
from jzo._sampling.low_rank import Factors, Outer
from jzo._sampling.redrawn import Redrawn
from jzo._sampling.sampler import Sampler


def perturbed(layout: Layout, parts: list, offsets: list, sign: Numeric) -> list:
    """The leaves of x ± offset, with the matrices factored."""
    return [
        Factored(part, offset.left, offset.right, sign * offset.gain, name)
        if isinstance(offset, Outer)
        else part + sign * offset
        for name, part, offset in zip(
            layout.variable_names, parts, offsets, strict=True
        )
    ]


def _over_pairs(function: Callable, inputs: PyTree, xi: PyTree) -> Array:
    if all(len(leaf) == 1 for leaf in jax.tree.leaves(xi)):  # one ξ for all
        shared = jax.tree.map(lambda leaf: leaf[0], xi)
        return jax.vmap(function, (0, None))(inputs, shared)
    return jax.vmap(function)(inputs, xi)


class Objective(Node):
    """A traceable problem, seen as a function of the variables alone."""

    problem: Problem
    fixed: tuple
    layout: Layout = static()

    def _at(self, parts: Iterable[Array], xi: PyTree) -> Array:
        return evaluate(self.problem, self.layout, parts, self.fixed, xi)

    def __call__(self, points: Array, xi: PyTree) -> Array:
        """F at each row of flat points."""
        return _over_pairs(lambda x, xi: self._at(self.layout.split(x), xi), points, xi)

    def at_point(self, x: Array, xi: PyTree, count: int) -> Array:
        """F at one flat point under `count` samples, which share its weights."""
        parts = self.layout.split(x)
        return jax.vmap(lambda xi: self._at(parts, xi), axis_size=count)(xi)

    def at_parts(self, parts: list[Array], xi: PyTree) -> Array:
        """F at points that are given leaf by leaf."""
        if len(parts[0]) > 1:
            return _over_pairs(self._at, parts, xi)
        return self._at(*jax.tree.map(lambda leaf: leaf[0], (parts, xi)))[None]

    def around(self, parts: list[Array], offsets: Factors, xi: PyTree) -> Array:
        """F at x + offsets and at x − offsets, in two rows."""

        def side(sign: Array) -> Array:
            def one(offsets: list, xi: PyTree) -> Array:
                moved = perturbed(self.layout, parts, offsets, sign)
                return Interpreter().call(self._at, moved, xi)

            return _over_pairs(one, offsets.leaves, xi)

        return jax.vmap(side)(jnp.array([1, -1], self.layout.dtype))

    def _jaxpr(self, use: Callable, *inputs: Any) -> Any:
        """What `use(self, key, *inputs)` computes."""
        # Passed whole, the objective would stay alive in a cache of JAX's.
        leaves, structure = jax.tree.flatten(self)
        return jax.make_jaxpr(
            lambda leaves, *rest: use(jax.tree.unflatten(structure, leaves), *rest)
        )(leaves, jax.ShapeDtypeStruct((4,), np.uint32), *inputs).jaxpr

    def options(self) -> Options:
        """The compiler options that suit this objective."""
        n, dtype = self.layout.size, self.layout.dtype

        def once(objective: Objective, key: Array, point: Array) -> Array:
            one = jnp.zeros(1, np.int32)
            return objective(point, draw_samples(objective.problem, key, 0, one))

        point = jax.ShapeDtypeStruct((1, n), dtype)
        return loop_options(n, largest_array(self._jaxpr(once, point)))

    def fitted(self, sampler: Sampler, devices: int = 1, parts: Any = None) -> Sampler:
        """The sampler with a chunk that suits this objective, at `parts` if given."""
        layout, count = self.layout, memory.MARKED_BATCH
        shapes, size = layout.shapes, sample_size(self.problem)
        if parts is None:
            parts = [jax.ShapeDtypeStruct(shape, layout.dtype) for shape in shapes]

        def batch(objective: Objective, key: Array, parts: list) -> Array:
            xi = draw_samples(objective.problem, key, 0, jnp.zeros(count, np.int32))
            if not sampler.is_low_rank:
                copies = [lax.broadcast(part, [count]) for part in parts]
                return objective.at_parts(copies, xi)
            offsets: Any = sampler.replace(shapes=shapes, n=layout.size, chunk=count)
            offsets = offsets.directions(key, 0, 0).scaled(
                [1] * len(parts), layout.dtype
            )
            return objective.around(parts, offsets, xi)

        def pair_bytes() -> int:
            sides = 1 if sampler.is_low_rank else 2  # `around` has both
            return sides * memory.bytes_per_member(self._jaxpr(batch, parts))

        return sampler.fitted(shapes, size, devices, pair_bytes)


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
        if self.sampler.is_redrawn or self.sampler.is_low_rank:
            # Outside the loop, XLA finds that these are the leaves.
            self.parts = query.centre(self.objective.layout)

    def _columns(self) -> int:
        outputs = outputs_of(self.objective.problem)
        return 1 if outputs is None else 1 + outputs.size

    def _samples(self, query: Query, first: Numeric) -> PyTree:
        samples = query.samples(first)
        if self.xi is not None and query.has_usual_samples:
            return self.xi
        xi = draw_samples(self.objective.problem, self.key, query.iteration, samples)
        if query.sampler.is_single_chunk and query.has_usual_samples:
            self.xi = xi
        return xi

    def _numbered(self, query: NumberedQuery, first: Numeric) -> tuple[Array, Array]:
        def side(sign: Array) -> Array:
            samples = query.samples_at(first, sign)
            xi = draw_samples(
                self.objective.problem, self.key, query.iteration, samples
            )
            return self.objective(query.points(self.space, first, sign, None), xi)

        plus, minus = lax.map(side, jnp.array([1, -1]))
        return plus, minus

    def values(
        self, query: Query, first: Numeric, drawn: Directions | None
    ) -> tuple[Array, Array]:
        if isinstance(query, NumberedQuery):
            return self._numbered(query, first)
        objective, xi = self.objective, self._samples(query, first)
        layout = objective.layout
        if offsets := query.factored_offsets(self.space, layout, first, drawn):
            plus, minus = objective.around(self.parts, offsets, xi)
            return plus, minus

        def side(sign: Numeric) -> Array:
            if not isinstance(drawn, Redrawn) or self.space.keep_feasible:
                return objective(query.points(self.space, first, sign, drawn), xi)
            # No flat copy is made of x, v or their sum.
            assert isinstance(query, RandomQuery)
            radii = [sign * radius for radius in query.radii(layout)]
            return objective.at_parts(drawn.moved(self.parts, radii), xi)

        if not self.sampler.is_frugal:
            return side(1), side(-1)
        plus, minus = lax.map(side, jnp.array([1, -1], layout.dtype))
        return plus, minus
