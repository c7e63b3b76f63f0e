"""An objective together with its source of randomness and its feasible set."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jzo._compile.function import user_function
from jzo._core.front_end import front_end
from jzo._core.layout import Layout
from jzo._core.pytree import (
    AnyArray,
    Opaque,
    PyTree,
    is_array,
    is_traced,
    lists_to_arrays,
    reveal,
    shield,
)
from jzo._core.start import Start, read_start
from jzo._objective.blackbox import Blackbox
from jzo._objective.replies import Form
from jzo._objective.signature import takes_sample, takes_seed
from jzo._sets.base import ConvexSet, as_set, flat_values
from jzo._sets.integer_types import within_integer_types
from jzo._sets.limits import limits_on
from jzo._sets.scaled_space import ScaledSpace

_TRACED = "_fun", "_sample", "_data", "_args", "_constraint", "_scale", "_subject_to"
_STATIC = (
    "_frozen",
    "_keep_feasible",
    "_is_random",
    "_has_aux",
    "_outputs",
    "_integer",
    "_has_residuals",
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
    _subject_to: ConvexSet | None = None
    _integer: Opaque | None = None
    _has_residuals: bool = False  # the outputs are then (residuals, the user's outputs)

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
        subject_to: Any = None,
        integer: Any = None,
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
        self._has_aux, self._outputs = bool(has_aux) or subject_to is not None, None
        self._subject_to = (
            None if subject_to is None else as_set("subject_to", subject_to)
        )
        self._integer = None if integer is None else Mask(integer)
        self._fun: Any = Opaque(fun) if on_host else user_function(fun)
        self._args = Opaque(args) if on_host else shield(args)
        self._sample: Any = None if sample is None else user_function(sample)
        self._data = None if data is None else _checked_data(data)
        self._constraint = (
            None if constraint is None else as_set("constraint", constraint)
        )
        self._scale = shield(lists_to_arrays(scale))
        self._frozen = None if frozen is None else Mask(frozen)
        self._keep_feasible = None if keep_feasible is None else bool(keep_feasible)

    def tree_flatten(self) -> tuple[list, tuple]:
        traced = [getattr(self, name) for name in _TRACED]
        return traced, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple, traced: list) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(_TRACED + _STATIC, (*traced, *static), strict=True))
        return problem


class Mask(Opaque):
    """`frozen` or `integer`, compared by content so that equal ones share a program."""

    def __init__(self, marks: Any) -> None:
        leaves, structure = jax.tree.flatten(marks)
        super().__init__((structure, tuple(map(Opaque, leaves))))
        self.value = marks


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


def start_of(problem: Problem, x0: PyTree) -> Start:
    return read_start(x0, frozen_of(problem), reveal(problem._integer))


def has_limits(problem: Problem) -> bool:
    return problem._subject_to is not None


def has_residuals(problem: Problem) -> bool:
    return problem._has_residuals


def blackbox_of(problem: Problem) -> Blackbox | None:
    fun = getattr(problem._fun, "value", None)
    return fun if isinstance(fun, Blackbox) else None


def args_of(problem: Problem) -> tuple:
    return reveal(problem._args)


def is_random(problem: Problem) -> bool:
    """Whether fun takes a ξ or a seed."""
    return problem._is_random


def has_aux(problem: Problem) -> bool:
    """Whether an evaluation is a row: with outputs, residuals or both."""
    return problem._has_aux or problem._has_residuals


def form_of(problem: Problem) -> Form:
    return Form(problem._has_aux, problem._has_residuals)


def with_residuals(problem: Problem) -> Problem:
    """The problem whose fun returns residuals in place of a value."""
    problem = copy.copy(problem)
    problem._has_residuals = True
    return problem


def outputs_of(problem: Problem) -> Layout | None:
    """The layout of fun's outputs, once `with_outputs` has given it."""
    return problem._outputs


def users_outputs(problem: Problem) -> Layout | None:
    """Those that `subject_to` is about, which leave out the residuals."""
    outputs = problem._outputs
    if outputs is None or not problem._has_residuals:
        return outputs
    return outputs.child(1) if problem._has_aux else None


def with_outputs(problem: Problem, outputs: Layout | None) -> Problem:
    problem = copy.copy(problem)
    problem._outputs = outputs
    return problem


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
    region = within_integer_types(region, layout)
    if problem._keep_feasible is not None:
        keeps_feasible = problem._keep_feasible
    is_even = all(np.size(one) == 1 for one in jax.tree.leaves(problem._scale))
    limits, outputs, num_residuals = None, users_outputs(problem), 0
    if problem._has_residuals:  # a black box has shown none before its first call
        num_residuals = problem._outputs.child(0).size if problem._outputs else 1
    if problem._subject_to is not None:
        limits = limits_on(outputs, problem._subject_to, problem._is_random)
    keeps_feasible &= region is not None
    return ScaledSpace(
        region, scale, keeps_feasible, is_even, layout.is_whole, limits, num_residuals
    )


def without_marks(problem: Problem) -> Problem:
    """For a start that has been read. The marks may be lambdas, which do not pickle."""
    problem = copy.copy(problem)
    problem._frozen = problem._integer = None
    return problem


def without_geometry(problem: Problem) -> Problem:
    """The problem less the parts that a `ScaledSpace` has taken over."""
    problem = copy.copy(problem)
    problem._constraint = problem._scale = problem._frozen = None
    problem._subject_to = problem._integer = None
    return problem
