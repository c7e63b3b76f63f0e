"""An objective together with its source of randomness and its feasible set."""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._compile.function import UserFunction, user_function
from jzo._core.checks import UNTRACEABLE
from jzo._core.front_end import front_end
from jzo._core.layout import Layout
from jzo._core.placement import whole_rows, with_auto_axes
from jzo._core.pytree import (
    AnyArray,
    Opaque,
    PyTree,
    is_array,
    is_key,
    is_traced,
    lists_to_arrays,
    reveal,
    shield,
)
from jzo._objective.blackbox import Blackbox
from jzo._objective.replies import check_unchanged, traced_row
from jzo._objective.signature import takes_sample, takes_seed
from jzo._sampling import counter
from jzo._sampling.reuse import with_fresh_keys
from jzo._sets.base import as_set, flat_values, with_staged_projections
from jzo._sets.scaled_space import ScaledSpace

_TRACED = "_fun", "_sample", "_data", "_args", "_constraint", "_scale"
_STATIC = "_frozen", "_keep_feasible", "_is_random", "_has_aux", "_outputs"
_NO_INDEX = (
    "jzo: a JAX objective gets a Series of x0 as an array. To have its index, pass "
    "jzo.blackbox(fun), or mark the Series in frozen= if it should not move."
)


@jax.tree_util.register_pytree_node_class
class Problem:
    """The task of minimising E[F(x, ξ)] over a set, for `init` and `update`.

    It is a pytree, so it can be an argument of a jitted function. The arguments
    are those of `jzo.minimize`.

    Examples:
        >>> import jax, jax.numpy as jnp, jzo
        >>> problem = jzo.Problem(
        ...     lambda x, xi: jnp.sum((x - xi) ** 2),
        ...     sample=lambda key: 2 + 0.01 * jax.random.normal(key),
        ...     constraint=jzo.box(0, 1),
        ... )
        >>> solver = jzo.vrg_zo(learning_rate=0.5, smoothing=0.01, batch_size=64)
        >>> state = solver.init(problem, jnp.zeros(2), key=0)
        >>> state, info = solver.update(problem, state)
        >>> state.x.tolist(), int(state.num_evals)
        ([1.0, 1.0], 128)
    """

    # Defaults, as a pickle of release 0.1 lacks them.
    _has_aux: bool = False
    _outputs: Layout | None = None

    @front_end
    def __init__(
        self,
        fun: Callable,
        *,
        sample: Callable[[Array], PyTree] | None = None,
        data: PyTree = None,
        args: tuple = (),
        constraint: Any = None,
        keep_feasible: bool | None = None,
        scale: PyTree = None,
        frozen: Any = None,
        has_aux: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function, but got {fun!r}.")
        if sample is not None and not callable(sample):
            raise TypeError(
                f"sample must be a function key -> xi, but got {sample!r}. To draw "
                f"from a table of rows, pass it as data=."
            )
        if sample is not None and data is not None:
            raise ValueError(
                "Pass sample or data, not both. To combine them, pass the arrays in "
                "args and let sample draw an index."
            )
        args = args if isinstance(args, tuple) else (args,)
        on_host = isinstance(fun, Blackbox)
        required = sample is not None or data is not None
        if isinstance(fun, Blackbox):
            self._is_random = takes_seed(
                fun.fn, len(args), fun.seeded, required=required
            )
        else:
            self._is_random = takes_sample(fun, len(args), required=required)
        self._has_aux, self._outputs = bool(has_aux), None
        self._fun: Any = Opaque(fun) if on_host else user_function(fun)
        self._args = Opaque(args) if on_host else shield(args)
        self._sample: Any = None if sample is None else user_function(sample)
        self._data = None if data is None else _checked_data(data)
        self._constraint = (
            None if constraint is None else as_set("constraint", constraint)
        )
        self._scale = shield(lists_to_arrays(scale))
        self._frozen = None if frozen is None else _Mask(frozen)
        self._keep_feasible = None if keep_feasible is None else bool(keep_feasible)

    def tree_flatten(self) -> tuple[list, tuple]:
        traced = [getattr(self, name) for name in _TRACED]
        return traced, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple, traced: list) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(_TRACED + _STATIC, (*traced, *static), strict=True))
        return problem


class _Mask(Opaque):
    """`frozen`, compared by content so that an equal mask shares the program."""

    def __init__(self, frozen: Any) -> None:
        leaves, structure = jax.tree.flatten(frozen)
        super().__init__((structure, tuple(map(Opaque, leaves))))
        self.value = frozen


def _checked_data(data: PyTree) -> PyTree:
    def as_array(leaf: Any) -> AnyArray:
        return leaf if is_array(leaf) else np.asarray(leaf)

    data = jax.tree.map(as_array, lists_to_arrays(data))
    leaves = jax.tree.leaves(data)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or not all(map(is_array, leaves)):
        raise ValueError(
            f"data must be numeric arrays that share a nonempty leading axis, but got "
            f"{[f'{leaf.dtype}{list(leaf.shape)}' for leaf in leaves]}. Pass other "
            f"values through args."
        )
    return data


def frozen_of(problem: Problem) -> Any:
    return reveal(problem._frozen)


def blackbox_of(problem: Problem) -> Blackbox | None:
    fun = getattr(problem._fun, "value", None)
    return fun if isinstance(fun, Blackbox) else None


def args_of(problem: Problem) -> tuple:
    return reveal(problem._args)


def is_random(problem: Problem) -> bool:
    """Whether fun takes a ξ or a seed."""
    return problem._is_random


def has_aux(problem: Problem) -> bool:
    return problem._has_aux


def outputs_of(problem: Problem) -> Layout | None:
    """The layout of fun's outputs, once `with_outputs` has given it."""
    return problem._outputs


def with_outputs(problem: Problem, outputs: Layout | None) -> Problem:
    problem = copy.copy(problem)
    problem._outputs = outputs
    return problem


def traced_outputs(problem: Problem, layout: Layout, fixed: tuple) -> Layout:
    """The layout of the outputs of a JAX objective that is not yet staged."""
    problem = with_auto_axes(problem)

    def once(point: Array, key: Array) -> Opaque:
        xi = draw_samples(problem, key, 0, jnp.zeros(1, np.int32))
        xi = jax.tree.map(lambda leaf: leaf[0], xi)
        x = layout.assembled(layout.split(point), fixed, widen=True)
        # As in a staged call, the numbers in args are traced.
        args = reveal(jax.tree.map(jnp.asarray, problem._args))
        reply = _reply(problem._is_random, problem._fun, x, xi, args)
        return Opaque(traced_row(reply, has_aux=True)[1])

    point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    return jax.eval_shape(once, point, jax.ShapeDtypeStruct((4,), np.uint32)).value


def sample_source(problem: Problem) -> tuple[Problem | None, PyTree]:
    """A problem that only draws, or None without `sample` and `data`. And the data.

    With data, what it draws is the numbers of rows.
    """
    if problem._sample is None and problem._data is None:
        return None, None
    source = with_staged_sample(without_geometry(problem))
    source._fun = source._args = None
    if problem._data is not None:
        size = len(jax.tree.leaves(problem._data)[0])
        source._data = np.arange(size, dtype=np.int32)
    return source, problem._data


def require_traceable(fun: Any, feature: str) -> None:
    if isinstance(fun, Blackbox):
        raise TypeError(
            f"{feature} runs inside JAX and cannot call a black box. Use jzo.minimize, "
            f"or jzo.AskTell to go one step at a time."
        )


def space_of(
    problem: Problem, layout: Layout, fixed: tuple, keeps_feasible: bool = False
) -> ScaledSpace:
    """The problem's set and scale, restated for the flat vector.

    `keeps_feasible` is the solver's default, for a problem that does not say.
    """
    region, scale = problem._constraint, problem._scale
    if scale is not None:
        scale = flat_values("scale", scale, layout, 1.0)
        if not is_traced(scale) and not (scale > 0).all():
            raise ValueError(f"scale must be > 0, but got {problem._scale!r}.")
    region = None if region is None else region.bind(layout, fixed)
    if problem._keep_feasible is not None:
        keeps_feasible = problem._keep_feasible
    is_even = all(np.size(one) == 1 for one in jax.tree.leaves(problem._scale))
    return ScaledSpace(region, scale, keeps_feasible and region is not None, is_even)


def without_geometry(problem: Problem) -> Problem:
    """The problem less the parts that a `ScaledSpace` has taken over."""
    problem = copy.copy(problem)
    problem._constraint = problem._scale = problem._frozen = None
    return problem


def with_staged_sample(problem: Problem) -> Problem:
    """The problem with its `sample` as it is now."""
    problem = copy.copy(problem)
    if isinstance(problem._sample, UserFunction):
        problem._sample = problem._sample.staged(_drawn, _key_type(), is_pure=True)
    return problem


def staged(problem: Problem, layout: Layout, fixed: tuple) -> Problem:
    """The problem with its functions as they are now, fit for a cached program."""
    if not isinstance(problem._fun, UserFunction):
        return problem
    problem = with_staged_sample(with_auto_axes(problem))
    fun: Any = problem._fun
    parts = [jax.ShapeDtypeStruct(one.shape, layout.dtype) for one in layout.variables]
    problem._fun = fun.staged(
        _valuation(problem, layout),
        parts,
        tuple(map(jax.typeof, fixed)),
        _sample_type(problem),
        args=problem._args,
        is_pure=True,
    )
    problem._args = None
    problem._constraint = with_staged_projections(problem._constraint, layout, fixed)
    if problem._frozen is not None:  # it may be a function too
        problem._frozen = _Mask(layout.held)
    return problem


def _key_type() -> Any:
    return jax.ShapeDtypeStruct((), jax.random.key_dtype(counter.KEY_KIND))


def _sample_type(problem: Problem) -> PyTree:
    if not problem._is_random:
        return None
    if problem._data is not None:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype),
            problem._data,
        )
    if problem._sample is None:
        return _key_type()
    return getattr(problem._sample.function, "result_types", None)


def draw_samples(
    problem: Problem, key: Array, iteration: AnyArray, samples: AnyArray
) -> PyTree:
    """The ξ of each of `samples`, stacked. None for a deterministic objective."""
    if not problem._is_random:
        return None
    if problem._data is not None:
        size = len(jax.tree.leaves(problem._data)[0])
        rows = counter.row_indices(key, iteration, samples, size)
        return jax.tree.map(lambda leaf: whole_rows(leaf, rows), problem._data)
    keys = counter.sample_keys(key, iteration, samples)
    if problem._sample is None:
        return keys
    return jax.vmap(functools.partial(_drawn, reveal(problem._sample)))(keys)


def _drawn(sample: Callable, key: Array) -> PyTree:
    try:
        return sample(key)
    except (*UNTRACEABLE, TypeError) as error:
        if not isinstance(error, UNTRACEABLE) and not _is_about_a_seed(error):
            raise
        raise TypeError(
            "sample cannot be traced by JAX. Draw with jax.random, or draw inside a "
            "function fn(x, seed) and pass jzo.blackbox(fn) as the objective."
        ) from error


def _is_about_a_seed(error: Exception) -> bool:
    """NumPy, `random` and `int` each refuse a traced key in words of their own."""
    return any(word in str(error).lower() for word in ("key<", "seed", "prngkey"))


def sample_size(problem: Problem) -> int:
    """How many numbers one ξ holds."""
    key, one = jnp.zeros(4, np.uint32), jnp.zeros(1, np.int32)
    like = jax.eval_shape(lambda: draw_samples(problem, key, 0, one))
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(like))


def evaluate(
    problem: Problem, layout: Layout, parts: Iterable[Array], fixed: tuple, xi: PyTree
) -> Array:
    """F(x, ξ) as a scalar of at least float32, for x given leaf by leaf.

    With `has_aux` it is the row [value, *flattened outputs].
    """
    if not isinstance(problem._fun, UserFunction):
        return with_fresh_keys(problem._fun, list(parts), fixed, xi)
    value = functools.partial(_valuation(problem, layout), problem._fun)
    return with_fresh_keys(value, parts, fixed, xi, *reveal(problem._args))


def _valuation(problem: Problem, layout: Layout) -> Callable[..., Array]:
    traits = problem._is_random, problem._has_aux, problem._outputs
    return functools.partial(_value_at_parts, layout, *traits)


def _value_at_parts(
    layout: Layout,
    is_random: bool,
    has_aux: bool,
    outputs: Layout | None,
    fun: Callable,
    parts: Iterable[Array],
    fixed: tuple,
    xi: PyTree,
    *args: Any,
) -> Array:
    x = layout.assembled(parts, fixed, widen=True)
    try:
        reply = _reply(is_random, fun, x, xi, args)
    except (AttributeError, LookupError, TypeError) as error:
        if layout.has_labels:
            error.add_note(_NO_INDEX)
        raise
    row, found = traced_row(reply, has_aux)
    if found is not None:
        check_unchanged(found, outputs)
    return row


def _reply(is_random: bool, fun: Callable, x: PyTree, xi: PyTree, args: tuple) -> Any:
    try:
        return fun(x, xi, *args) if is_random else fun(x, *args)
    except UNTRACEABLE as error:
        raise TypeError(
            "fun cannot be traced by JAX: it calls NumPy on, or branches on, x or a "
            "value in args. Pass jzo.blackbox(fun) to minimize to run it as plain "
            "Python, or rewrite it with jax.numpy and jnp.where. To index a NumPy "
            "array by a random row, convert it first with jnp.asarray."
        ) from error
    except (TypeError, ValueError) as error:
        if not is_random or not _is_about_a_seed(error):
            raise
        got = "a random key" if is_key(xi) else "a traced sample"
        raise TypeError(
            f"fun gets {got} as its second argument, and failed with: {error}\n"
            f"If it seeds NumPy or another library from it, pass jzo.blackbox(fun) to "
            f"minimize, which gives it an int. If it should get a value of yours "
            f"there, pass that with args=(...,)."
        ) from error
