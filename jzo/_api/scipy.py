"""A `method=` for `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jzo._api.minimize import minimize
from jzo._api.scipy_constraints import (
    bound_sets,
    linear_sets,
    sorted_constraints,
    with_limits,
)
from jzo._core.status import Status
from jzo._objective.blackbox import Blackbox, blackbox
from jzo._objective.signature import parameter_names
from jzo._run.driver import Report
from jzo._sets.intersection import intersection

_EVALS_PER_VARIABLE = 1000
_PASSED_ON = "solver", "scale", "integer", "tol", "checkpoint", "checkpoint_every"
_STOPPED_BY_CALLBACK = 99  # SciPy's own code for it


def scipy_method(
    fun: Callable,
    x0: np.ndarray,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable | None = None,
    **options: Any,
) -> Any:
    """Minimises E[fun] for `scipy.optimize.minimize(..., method=jzo.scipy_method)`.

    `fun(x, *args)` runs as a black box. For seeds or workers, pass a `jzo.blackbox`
    as `fun`. `bounds` and `LinearConstraint`s are honoured, and `fun` is called only
    inside them. `NonlinearConstraint`s and dict constraints become `subject_to`: they
    are evaluated with every call of `fun`, and hold at the answer.

    Args:
        options: `maxfev` (1,000n unless `maxiter` is given), `maxiter`, `disp`, and
            from `jzo.minimize`: `key` (0), `keep_feasible` (True), `solver`, `scale`,
            `integer`, `tol`, `checkpoint` and `checkpoint_every`.

    Returns:
        An `OptimizeResult`, with `fun_stderr` and `initial_fun` too. `status` is 0 on
        success, 99 if the callback raised `StopIteration`, and else a `jzo.Status`.
        With `tol`, a run that uses up its budget is no success.

    Examples:
        >>> import scipy.optimize, jzo
        >>> found = scipy.optimize.minimize(
        ...     lambda x: abs(x - 2).sum(), [0, 0], method=jzo.scipy_method,
        ...     bounds=[(0, 1), (0, None)], options={"maxfev": 2000},
        ... )
        >>> print(found.x.round(2), found.success)
        [1. 2.] True
    """
    from scipy import optimize  # it takes long to import

    if any(derivative is not None for derivative in (jac, hess, hessp)):
        message = "jzo uses values alone, and ignores jac, hess and hessp."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    known = {"maxfev", "maxiter", "disp", "key", "keep_feasible", *_PASSED_ON}
    if unknown := ", ".join(sorted(options.keys() - known)):
        message = f"Unknown solver options: {unknown}. jzo takes {sorted(known)}."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)

    x0 = np.asarray(x0, float)
    max_evals, max_iters = options.get("maxfev"), options.get("maxiter")
    if max_evals is None and max_iters is None:
        max_evals = _EVALS_PER_VARIABLE * x0.size
    linear, nonlinear = sorted_constraints(constraints)
    sets = linear_sets(linear, x0.size) + bound_sets(bounds, x0.size)
    objective: Any = fun
    if not isinstance(fun, Blackbox):
        objective, args = blackbox(_with_arguments(fun, args)), ()
    subject_to = None
    if nonlinear:
        objective, subject_to = with_limits(objective, len(args), nonlinear)
    result = minimize(
        objective,
        x0,
        key=options.get("key", 0),
        args=args,
        subject_to=subject_to,
        constraint=intersection(*sets) if len(sets) > 1 else next(iter(sets), None),
        keep_feasible=options.get("keep_feasible", True),
        max_evals=max_evals,
        max_iters=max_iters,
        callback=None if callback is None else _adapted(callback),
        progress=options.get("disp", False),
        **{name: options[name] for name in _PASSED_ON if name in options},
    )
    status = 0 if result.success else int(result.status)
    status = _STOPPED_BY_CALLBACK if result.status == Status.STOPPED else status
    message = result.message
    is_spent = result.status in (Status.MAX_EVALS, Status.MAX_ITERS)
    if is_spent and options.get("tol") is not None:
        status = int(result.status)
        message += " tol was not met: raise maxfev or maxiter, or loosen tol."
    return optimize.OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        fun_stderr=float(result.fun_stderr),
        initial_fun=float(result.initial_fun),
        success=status == 0,
        status=status,
        message=message,
        nfev=int(result.num_evals),
        nit=int(result.num_iters),
    )


def _with_arguments(fun: Callable, args: tuple) -> Callable:
    return lambda x: fun(x, *args)


def _adapted(callback: Callable) -> Callable[[Report], bool]:
    """SciPy's two forms of callback, which stop a run by raising StopIteration."""
    from scipy import optimize

    names = parameter_names(callback)

    def call(report: Report) -> bool:
        try:
            if names == ["intermediate_result"]:
                found = optimize.OptimizeResult(x=report.probed_x, fun=report.value)
                callback(intermediate_result=found)
            else:
                callback(report.x)
        except StopIteration:
            return True
        return False

    return call
