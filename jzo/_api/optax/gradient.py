"""The estimator alone: as a function, and as the first link of an optax chain."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jzo._api.optax.bridge import (
    as_updates,
    donatable,
    is_placeholder,
    layout_of_params,
    objective_of,
)
from jzo._compile.staged import is_under_jit
from jzo._core import checks
from jzo._core.front_end import front_end
from jzo._core.layout import Layout
from jzo._core.placement import has_explicit_axes, in_own_mesh, is_sharded
from jzo._core.pytree import AnyArray, PyTree, Scalar, lists_to_arrays
from jzo._estimator.oracle import Estimate
from jzo._estimator.traced import Objective, TracedOracle
from jzo._objective.evaluation import evaluate
from jzo._objective.problem import Problem, require_traceable
from jzo._objective.samples import draw_samples
from jzo._objective.signature import takes_sample
from jzo._sampling.counter import root_key
from jzo._sampling.sampler import Kind, Sampler, checked_sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.settings import (
    BatchRule,
    Constant,
    NormTest,
    Scheduled,
    Setting,
    batch_rule,
    real_setting,
    value_at,
)

_LARGEST_JOINED = 2**24


class _Estimator(NamedTuple):
    smoothing: Setting
    batch: BatchRule
    sampler: Sampler

    def __call__(
        self, problem: Problem, layout: Layout, params: PyTree, key: Array, k: Array
    ) -> Estimate:
        parts, fixed = layout.parts(params)
        typical, _ = self.batch.forecast(np.inf, np.inf)
        varies = not isinstance(self.batch, Constant)
        by_leaf = self._goes_by_leaf(layout, parts)
        sampler = self.sampler.replace(batch=typical, varies=varies, by_leaf=by_leaf)
        objective = Objective(problem, fixed, layout)
        sampler = objective.fitted(sampler.staged(layout.size), parts=parts)
        oracle = TracedOracle(objective, ScaledSpace(None, None), sampler, key, k)
        size = self.batch.at(k) if isinstance(self.batch, Scheduled) else typical
        x = parts if by_leaf else layout.flatten(params)[0]
        with in_own_mesh(None if is_under_jit() else params):
            return oracle.gradient(x, value_at(self.smoothing, k, layout.dtype), size)

    def _goes_by_leaf(self, layout: Layout, parts: list[Array]) -> bool:
        """Dense directions of a small, whole model are quicker as one vector."""
        sampler = self.sampler
        is_large = layout.size > _LARGEST_JOINED or any(map(is_sharded, parts))
        if sampler.is_entrywise or sampler.is_low_rank:
            return is_large or sampler.is_low_rank or sampler.is_frugal
        if layout.size >= 2**31 or any(map(has_explicit_axes, parts)):
            raise ValueError(
                "Orthogonal or your own directions need the model as one vector, which "
                "a huge or sharded one cannot be. Use 'low_rank' or 'sign_flip'."
            )
        return False


def _estimator(
    smoothing: Setting, batch_size: Setting | BatchRule, *sampling: Any
) -> _Estimator:
    if isinstance(batch_size, NormTest):
        raise TypeError(
            "norm_test needs a solver's residual. Pass a number or a schedule, or use "
            "jzo.as_optax(jzo.vrg_zo(...))."
        )
    smoothing = real_setting("smoothing", smoothing)
    return _Estimator(smoothing, batch_rule(batch_size), checked_sampler(*sampling))


class GradientState(NamedTuple):
    """`value` is the last mean of the loss; `num_dropped` counts non-finite pairs."""

    key: Array
    num_iters: Array
    num_dropped: Array
    value: Array


@front_end
def zo_gradient(
    smoothing: Setting,
    batch_size: Setting | BatchRule,
    *,
    key: Any,
    directions: Kind = "sphere",
    sample: Callable[[Array], PyTree] | None = None,
    frozen: Any = None,
    share_sample: bool = False,
    chunk_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The first link of an optax chain: a two-point estimate of the gradient.

        g = (1/N) Σ_j (n/2η) (loss(x + ηv_j) − loss(x − ηv_j)) v_j

    Call the chain as `update(None, state, params, value_fn=loss, **extra)`. Pairs that
    are not finite are dropped. If all are, g is zero and `state.value` is NaN.

    Args:
        smoothing, batch_size, directions, share_sample, chunk_size: as in `vrg_zo`.
            A probe moves each of n weights by about smoothing/√n, so a large model
            needs a large smoothing. For a network, use `directions="low_rank"`. Each
            leaf of the estimate is sharded as its parameter is.
        key, sample, frozen: as in `as_optax`.

    Examples:
        >>> import jax.numpy as jnp, optax, jzo
        >>> opt = optax.chain(jzo.zo_gradient(0.01, 16, key=0), optax.sgd(0.25))
        >>> loss = lambda x: jnp.sum((x - 1) ** 2)
        >>> params = jnp.zeros(2)
        >>> state = opt.init(params)
        >>> for _ in range(20):
        ...     updates, state = opt.update(None, state, params, value_fn=loss)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [1. 1.]
    """
    estimator = _estimator(smoothing, batch_size, directions, share_sample, chunk_size)
    root = root_key(key)

    @front_end
    def init(params: PyTree) -> GradientState:
        dtype = np.dtype(np.float32)
        if not is_placeholder(params):
            dtype = layout_of_params("zo_gradient", params, None).dtype
        zero: AnyArray = np.int32(0)
        return donatable(GradientState(root, zero, zero, jnp.zeros((), dtype)))

    @front_end
    def update(
        updates: PyTree,
        state: GradientState,
        params: PyTree = None,
        *,
        value_fn: Callable | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, GradientState]:
        layout = layout_of_params("zo_gradient", params, frozen)
        is_random = sample is not None
        fun = objective_of("zo_gradient", updates, value_fn, extra_args, is_random)
        problem = Problem(fun, sample=sample)
        found = estimator(problem, layout, params, state.key, state.num_iters)
        return as_updates(layout, found.gradient, params), GradientState(
            state.key,
            state.num_iters + 1,
            state.num_dropped + found.num_dropped,
            found.value.astype(state.value.dtype),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def value_and_grad(
    fun: Callable,
    *,
    smoothing: Scalar,
    batch_size: int,
    has_aux: bool = False,
    directions: Kind = "sphere",
    sample: Callable[[Array], PyTree] | None = None,
    frozen: Any = None,
    share_sample: bool = False,
    chunk_size: int | None = None,
) -> Callable:
    """A stand-in for `jax.value_and_grad` that needs no derivative of `fun`.

    The gradient is the two-point estimate of `zo_gradient`. It is unbiased for ∇f_η,
    where f_η is the mean of f over a ball of radius η.

    Args:
        fun: `fun(x, *args)`, or `fun(x, xi, *args)` if random, as in `minimize`.
        has_aux: `fun` returns `(value, aux)`.
        smoothing, batch_size, directions, sample, frozen, share_sample, chunk_size:
            as in `zo_gradient`, but not schedules.

    Returns:
        A function `(x, key, *args, **kwargs) -> (value, gradient)`. Give it a new key
        at each step. The value is `fun` at x, from one more evaluation; for a random
        `fun` it is the mean over the probes. With `has_aux` it is `(value, aux)`.

    Examples:
        >>> import jax.numpy as jnp, jzo
        >>> staircase = lambda x: jnp.floor(x)  # its derivative is zero
        >>> estimate = jzo.value_and_grad(staircase, smoothing=2.0, batch_size=4)
        >>> value, slope = estimate(0.5, 0)
        >>> float(value), round(float(slope), 3)
        (0.0, 1.0)
    """
    require_traceable(fun, "value_and_grad")
    smoothing = checks.real("smoothing", smoothing)
    batch_size = checks.count("batch_size", batch_size)
    estimator = _estimator(smoothing, batch_size, directions, share_sample, chunk_size)

    @front_end
    def estimate(x: PyTree, key: Any, *args: Any, **kwargs: Any) -> tuple[Any, PyTree]:
        named = functools.partial(fun, **kwargs)
        is_random = takes_sample(named, len(args), required=sample is not None)

        def value_of(*point: Any) -> Any:
            output = named(*point, *args)
            return output[0] if has_aux else output

        plain = (
            (lambda x, xi: value_of(x, xi)) if is_random else (lambda x: value_of(x))
        )
        problem = Problem(plain, sample=sample)
        x = lists_to_arrays(x)
        layout = layout_of_params("value_and_grad", x, frozen)
        root, k = jnp.asarray(root_key(key)), jnp.int32(0)
        found = estimator(problem, layout, x, root, k)
        value: Any = found.value
        if has_aux:
            xi = draw_samples(problem, root, k, jnp.zeros(1, np.int32))
            first = [jax.tree.map(lambda leaf: leaf[0], xi)] if is_random else []
            at_x, aux = named(x, *first, *args)
            value = (found.value if is_random else at_x), aux
        elif not is_random:
            value = evaluate(problem, layout, *layout.parts(x), None)
        return value, as_updates(layout, found.gradient, x)

    return estimate
