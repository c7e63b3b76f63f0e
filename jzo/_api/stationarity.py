"""How far a point is from stationary, with a confidence interval."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jzo._api.gradient_batches import gradient_batches
from jzo._compile.cache import compiled
from jzo._core import checks
from jzo._core.front_end import front_end
from jzo._core.pytree import AnyArray, PyTree
from jzo._objective.problem import Problem, space_of
from jzo._sets.scaled_space import ScaledSpace

_NUM_BATCHES = 32


@dataclasses.dataclass(frozen=True)
class Stationarity:
    """An estimate of ‖G_{η,β}(x)‖, with a confidence interval.

    Attributes:
        residual: the estimate, corrected for the length that noise adds.
        lower: the interval's lower end. It is 0 if noise could explain the estimate.
        upper: its upper end.
        confidence: the share of such intervals that should hold the true norm.
        num_evals: the evaluations of F that were made.
        num_dropped: the pairs left out because a value was not finite.
    """

    residual: float
    lower: float
    upper: float
    confidence: float
    num_evals: int
    num_dropped: int


@compiled
def _residuals(space: ScaledSpace, x: Array, gradients: AnyArray, beta: float) -> Array:
    return jax.vmap(lambda gradient: space.residual(x, gradient, 1 / beta)[1])(
        gradients
    )


def _interval(
    centre: np.ndarray, narrow: np.ndarray, wide: np.ndarray, confidence: float
) -> list[float]:
    """The estimate and bounds for ‖μ‖, from `centre` = μ + error.

    The rows of `narrow` and `wide` are draws of that error, understated and
    overstated where the projection has a corner. With C its covariance, ‖centre‖² −
    tr C is unbiased for θ = ‖μ‖² and has variance 4θ·uᵀCu + 2 tr C², u = μ/‖μ‖. The
    interval holds each θ that lies within t standard deviations of it.
    """
    from scipy import stats  # it takes long to import

    unit = max(np.linalg.norm(centre), abs(wide).max()) or 1.0
    centre, narrow, wide = centre / unit, narrow / unit, wide / unit
    count, length = len(wide), np.linalg.norm(centre)
    gram = wide @ wide.T
    off_diagonal = ((gram**2).sum() - (np.diag(gram) ** 2).sum()) / (
        count * (count - 1)
    )
    along = ((wide @ centre) ** 2).mean() / length**2 if length else off_diagonal**0.5
    t = stats.t.ppf((1 + confidence) / 2, count - 1)

    def bound(errors: np.ndarray, sign: int) -> float:
        estimate = length**2 - (errors**2).sum() / (count - 1)
        spread = 4 * along * max(estimate + t * t * along, 0) + 2 * off_diagonal
        return max(estimate + abs(sign) * 2 * t * t * along + sign * t * spread**0.5, 0)

    lower, upper = bound(wide, -1), bound(narrow, 1)
    # Zero is ruled out only if the estimate is too large for pure noise.
    is_clear = bound(wide, 0) > t * (2 * off_diagonal) ** 0.5
    lower = min(lower, bound(wide, 0)) if is_clear else 0.0
    return (unit * np.sqrt([bound(wide, 0), lower, upper])).tolist()


@front_end
def stationarity(
    fun: Callable,
    x: PyTree,
    *,
    key: Any,
    smoothing: float,
    beta: float = 1.0,
    max_evals: float = 100_000,
    confidence: float = 0.95,
    sample: Callable[[Array], PyTree] | None = None,
    data: PyTree = None,
    args: tuple = (),
    constraint: Any = None,
    keep_feasible: bool = False,
    frozen: Any = None,
) -> Stationarity:
    """Estimates the norm of the residual at `x`, from fresh samples.

        G_{η,β}(x) = β (x − Π[x − ∇f_η(x)/β])

    It is ∇f_η(x) if there is no constraint. A point where it is zero is η-Clarke
    stationary, so a small `upper` certifies x as approximately so. The norm of a noisy
    estimate is too large on average; the estimate and the interval allow for that.

    Args:
        fun: the objective, as in `minimize`. It may be a black box.
        smoothing: η.
        beta: β, the inverse of the step in the residual. In a bounded set the residual
            is at most β times the set's diameter, however steep f is.
        max_evals: a hard limit on the calls of `fun`; at least 64.
        confidence: the share of such intervals that should hold the true norm.
        key, sample, data, args, constraint, keep_feasible, frozen: as in `minimize`.
            With `keep_feasible`, x is projected first and f stands for f∘Π. Within η
            of the boundary its slope across is halved, so allow for twice `upper`.

    Returns:
        `residual`, `lower`, `upper`, `confidence`, `num_evals` and `num_dropped`.

    Examples:
        >>> import jax.numpy as jnp, jzo
        >>> fun = lambda x: jnp.abs(x).sum()
        >>> found = jzo.stationarity(fun, [0.0, 2.0], key=0, smoothing=0.01)
        >>> round(found.residual, 1), found.upper - found.lower < 0.05
        (1.0, True)
    """
    beta, confidence = (
        checks.real("beta", beta),
        checks.share("confidence", confidence),
    )
    source = {"sample": sample, "data": data, "args": args, "frozen": frozen}
    bounded = Problem(fun, constraint=constraint, keep_feasible=keep_feasible, **source)
    probed = bounded if keep_feasible else Problem(fun, **source)
    found = gradient_batches(probed, x, key, smoothing, 0.0, max_evals, _NUM_BATCHES)

    mean = found.gradients.mean(0)
    errors = (found.gradients - mean) / len(found.gradients) ** 0.5
    nearby = np.concatenate([mean[None], mean + errors, mean - errors])
    with jax.enable_x64(bool(mean.dtype == np.float64)):
        space = space_of(bounded, found.layout, found.fixed)
        residuals = np.asarray(_residuals(space, found.point, nearby, beta))
    residuals = residuals.astype(float)
    ahead, behind = np.split(residuals[1:] - residuals[0], 2)
    is_wider = abs(ahead) >= abs(behind)
    narrow, wide = (
        np.where(is_wider, -behind, ahead),
        np.where(is_wider, ahead, -behind),
    )
    residual, lower, upper = _interval(residuals[0], narrow, wide, confidence)
    # A slope that changes F by less than its rounding reads as zero, with no spread.
    spacing = float(np.finfo(mean.dtype).eps * abs(found.values).mean())
    unseen = len(mean) ** 0.5 * spacing / (2 * smoothing)
    lower, upper = float(max(lower - unseen, 0)), float(upper + unseen)
    counts = int(found.num_evals), int(found.num_dropped)
    return Stationarity(residual, lower, upper, confidence, *counts)
