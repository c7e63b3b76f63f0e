"""The front door for fitting."""

import os
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jzo._api.minimize import solve
from jzo._core.front_end import front_end
from jzo._core.pytree import PyTree, Scalar
from jzo._run.driver import Report
from jzo._run.result import Result
from jzo._solvers.interface import Solver


@front_end
def least_squares(
    residuals: Callable,
    x0: PyTree,
    *,
    key: Any,
    sample: Callable[[Array], PyTree] | None = None,
    data: PyTree = None,
    args: tuple = (),
    has_aux: bool = False,
    constraint: Any = None,
    subject_to: Any = None,
    integer: Any = None,
    known: Any = None,
    solver: Solver | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    max_time: float | None = None,
    keep_feasible: bool | None = None,
    scale: PyTree = None,
    frozen: Any = None,
    tol: Scalar | None = None,
    callback: Callable[[Report], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int | None = None,
    resume: Result | None = None,
) -> Result:
    """Minimises f(x) = ‖E[r(x, ξ)]‖², the squared norm of the mean residuals.

    The solver models each residual, so it needs far fewer calls than `jzo.minimize`
    on their sum of squares. And a simulator's noise does not bias the fit, as it would
    bias the least of E‖r‖² = ‖E[r]‖² + Σ Var(rᵢ).

    For m residuals and n variables, the standard errors are those of scipy's
    `curve_fit`, with the Jacobian J from differences at the answer:

        x_stderr = √diag(s²(JᵀJ)⁻¹),    s² = fun / (m − n)

    They are infinite for a variable that the data do not fix, and NaN if the
    differences would take over a quarter of the budget.

    Args:
        residuals: a function as `fun` of `jzo.minimize`, or a `jzo.blackbox`. It
            returns the residuals as an array or any pytree of arrays, and with
            `has_aux` or `subject_to` the pair `(residuals, outputs)`.
        solver: `jzo.auto()` by default. Any but that and `jzo.surrogate` sees only
            ‖r‖², and so warns if the function is random.
        x0, key, max_evals and the rest: as in `jzo.minimize`. `max_evals` includes
            the differences.

    Returns:
        A `jzo.Result` with `residuals`, their means at `x` over fresh samples, `fun`,
        the squared norm of those, and `x_stderr`.

    Examples:
        >>> import numpy as np, jzo
        >>> t, y = np.arange(5.0), np.array([5.1, 2.9, 1.9, 1.1, 0.7])
        >>> misfit = jzo.blackbox(lambda x: x["size"] * np.exp(-x["rate"] * t) - y)
        >>> start = {"size": 1.0, "rate": 1.0}
        >>> fit = jzo.least_squares(misfit, start, key=0, max_evals=100)
        >>> print(f"{fit.x['rate']:.2f} ± {fit.x_stderr['rate']:.2f}")
        0.51 ± 0.02
    """
    options = dict(locals())
    return solve(options.pop("residuals"), is_fit=True, **options)
