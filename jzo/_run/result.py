"""What `minimize` and `least_squares` return."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.layout import Layout, Variable, has_type
from jzo._core.pytree import Node, PyTree, brief, is_traced, static
from jzo._core.status import Status
from jzo._run.breaches import Breaches
from jzo._run.history import History
from jzo._run.message import describe, held_leaves
from jzo._run.records import FirstCalls, Run
from jzo._solvers.state import State


class Result(Node):
    """The outcome of a run. A pytree: under `vmap`, each field gains an axis.

    Attributes:
        x: the answer. It is feasible, and has the structure and types of x0.
        fun: the mean of F at `x` over fresh samples.
        fun_stderr: its standard error: 0 for a deterministic objective, and infinite
            if the samples were too few, or tied although F is random.
        initial_fun: the mean of F at the projected start, over the same samples. It
            is NaN if the budget left one evaluation for the end, or F is not finite.
        aux, aux_stderr: with `has_aux`, the means of the other outputs at `x` over the
            same samples, and their standard errors. Otherwise None.
        residuals: from `least_squares`, their means at `x` over the same samples, in
            the structure that the function returns. `fun` and `initial_fun` are then
            squared norms of such means. Otherwise None.
        x_stderr: from `least_squares`, the standard errors of `x`, in its structure.
            It is 0 for a number that is held still. Otherwise None.
        success: whether the run ended normally. Using up the budget is normal.
        status: a `jzo.Status`; an integer array if traced or batched.
        message: the status in words, with the remedy for a failure, and any remarks.
        num_iters: the iterations done.
        num_evals: the calls of the objective, those for the final values included.
        num_dropped: the pairs left out because a value was not finite.
        infeasibility: the distance from the last raw iterate to the set.
        history: a `History` of values and settings, of fixed size.
        state: the solver's last state.

    Examples:
        >>> import jzo
        >>> result = jzo.minimize(lambda x: abs(x - 2), 0.0, key=0, max_iters=200)
        >>> print(result.x.round(3), result.success, result.message)
        2.0 True Reached max_iters.
    """

    fun: Array
    fun_stderr: Array
    initial_fun: Array
    success: Array
    num_evals: Array
    infeasibility: Array
    history: History
    _point: Array
    _status: Array
    _remarks: Array
    _least_budget: Array
    _run: Run
    _solver: str = static()
    _aux: Array | None = None
    _aux_stderr: Array | None = None
    _first_calls: FirstCalls | None = None
    _breaches: Breaches | None = None
    _outputs: Layout | None = static(default=None)
    _x_stderr: Array | None = None

    @property
    def x(self) -> PyTree:
        return self.state.layout.unflatten(self._point, self.state.fixed)

    @property
    def _is_fit(self) -> bool:
        """If so, the outputs are (residuals, the user's outputs or None)."""
        return self._x_stderr is not None

    def _users(self, flat: Array | None) -> PyTree:
        if self._outputs is None:
            return None
        outputs = self._outputs.unflatten(flat, ())
        return outputs[1] if self._is_fit else outputs

    @property
    def aux(self) -> PyTree:
        return self._users(self._aux)

    @property
    def aux_stderr(self) -> PyTree:
        return self._users(self._aux_stderr)

    @property
    def residuals(self) -> PyTree:
        if self._outputs is None or not self._is_fit:
            return None
        return self._outputs.unflatten(self._aux, ())[0]

    @property
    def x_stderr(self) -> PyTree:
        if self._x_stderr is None:
            return None
        layout = self.state.layout.relaxed
        errors = layout.unflatten(self._x_stderr, self.state.fixed, widen=True)
        pairs = zip(layout.leaves, layout.structure.flatten_up_to(errors), strict=True)
        return layout.structure.unflatten(
            one
            if isinstance(leaf, Variable) or not has_type(one, jnp.number)
            else np.zeros(np.shape(one))[()]
            for leaf, one in pairs
        )

    @property
    def state(self) -> State:
        return self._run.state

    @property
    def num_iters(self) -> Array:
        return self.state.num_iters

    @property
    def num_dropped(self) -> Array:
        return self.state.num_dropped

    @property
    def status(self) -> Status | Array:
        if is_traced(self._status) or np.ndim(self._status):
            return self._status
        return Status(int(self._status))

    @property
    def message(self) -> Any:
        """A string, or nested lists of strings for a batch of runs."""
        if is_traced(self._status):
            return "The status is not known until the traced function has run."

        layout = self.state.layout
        held = held_leaves(layout, self.state.fixed)
        words = functools.partial(describe, dtype=layout.dtype, held=held)
        columns = self._status, self._remarks, self._least_budget, self.num_dropped
        breaches = np.full(np.shape(self._status), "", object)
        if self._breaches is not None and self._outputs is not None:
            outputs = self._outputs.child(1) if self._is_fit else self._outputs
            for at in np.ndindex(breaches.shape):
                breaches[at] = self._breaches.described(outputs, at)
        return np.vectorize(words, [object])(*columns, breaches).tolist()

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self._status, "__array__"):
            return "Result(<abstract>)"
        if np.ndim(self._status):
            good, shape = np.sum(self.success), np.shape(self._status)
            return f"Result(<batch of shape {shape}, {good} successful>)"
        more = {"x_stderr": self.x_stderr, "aux": self.aux}
        aux = "".join(
            f"       {name}={brief(one)},\n"
            for name, one in more.items()
            if one is not None
        )
        status = Status(int(self._status))
        return (
            f"Result(success={bool(self.success)}, status={status.name}, "
            f"fun={float(self.fun):.6g} ± {float(self.fun_stderr):.2g}, "
            f"initial_fun={float(self.initial_fun):.6g},\n"
            f"       num_iters={int(self.num_iters)}, num_evals={int(self.num_evals)}, "
            f"num_dropped={int(self.num_dropped)},\n"
            f"       x={brief(self.x)},\n{aux}"
            f"       message={self.message!r})"
        )
