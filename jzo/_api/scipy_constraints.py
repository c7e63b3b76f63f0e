"""scipy's bounds and constraints as sets, and as limits on outputs."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jzo._objective.blackbox import Blackbox
from jzo._objective.signature import takes_seed
from jzo._sets.base import ConvexSet
from jzo._sets.box import box
from jzo._sets.linear import affine, halfspace


class Nonlinear(NamedTuple):
    """lower ≤ fun(x, *args) ≤ upper"""

    fun: Callable
    args: tuple
    lower: Any
    upper: Any

    def __call__(self, x: np.ndarray) -> np.ndarray:
        # Both are copied, as fun may change x, or reuse the array that it returns.
        return np.array(self.fun(x.copy(), *self.args), float).ravel()


def sorted_constraints(constraints: Any) -> tuple[list, dict[str, Nonlinear]]:
    """The linear ones, and the others by the names that a message will use."""
    from scipy import optimize

    if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    linear, nonlinear = [], {}
    for index, one in enumerate(constraints):
        if isinstance(one, optimize.LinearConstraint):
            linear.append(one)
        else:
            nonlinear[f"constraints[{index}]"] = _nonlinear(one)
    return linear, nonlinear


def _nonlinear(one: Any) -> Nonlinear:
    from scipy import optimize

    if isinstance(one, optimize.NonlinearConstraint):
        lower, upper = np.asarray(one.lb, float), np.asarray(one.ub, float)
        # As in scipy, it means nothing for an equation.
        if np.any(np.logical_and(one.keep_feasible, lower != upper)):
            raise ValueError(
                "jzo learns a NonlinearConstraint from its values, so it cannot keep "
                "every call inside one. Leave its keep_feasible out, and let fun "
                "return NaN where it is not defined."
            )
        return Nonlinear(one.fun, (), lower, upper)
    kind = str(one.get("type")).lower() if isinstance(one, dict) else None
    if kind not in ("eq", "ineq") or not callable(one.get("fun")):
        raise ValueError(
            f"A constraint must be a LinearConstraint, a NonlinearConstraint, or a "
            f"dict with a 'type' of 'eq' or 'ineq' and a 'fun', but got {one!r}."
        )
    most = 0.0 if kind == "eq" else np.inf
    return Nonlinear(one["fun"], tuple(one.get("args", ())), 0.0, most)


@dataclasses.dataclass(frozen=True)
class _WithOutputs:
    """A class, so that an executor can pickle it."""

    fn: Callable
    limits: dict[str, Nonlinear]
    is_vectorized: bool

    def __call__(self, x: np.ndarray, *rest: Any) -> tuple[Any, dict[str, np.ndarray]]:
        outputs = {
            name: np.stack([one(row) for row in x]) if self.is_vectorized else one(x)
            for name, one in self.limits.items()
        }
        return self.fn(x, *rest), outputs


def with_limits(
    fun: Blackbox, num_args: int, limits: dict[str, Nonlinear]
) -> tuple[Blackbox, ConvexSet]:
    """A black box that also returns the constraints' values, and their bounds."""
    seeded = takes_seed(fun.fn, num_args, fun.seeded, required=False)
    both = _WithOutputs(fun.fn, limits, fun.vectorized)
    lower = {name: one.lower for name, one in limits.items()}
    upper = {name: one.upper for name, one in limits.items()}
    return dataclasses.replace(fun, fn=both, seeded=seeded), box(lower, upper)


def bound_sets(bounds: Any, n: int) -> list:
    if bounds is None:
        return []
    if hasattr(bounds, "lb"):
        return [box(np.asarray(bounds.lb, float), np.asarray(bounds.ub, float))]
    pairs = list(bounds)  # it may be a `zip`
    if len(pairs) not in (1, n) or not all(map(_is_pair, pairs)):
        raise ValueError(
            f"bounds must hold a pair (lower, upper) for each of the {n} variables, "
            f"but got {pairs!r}."
        )
    lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    return [box(np.array(lower, float), np.array(upper, float))]


def _is_pair(pair: Any) -> bool:
    """A side may be an array of one number."""
    return np.iterable(pair) and [np.size(side) for side in pair] == [1, 1]


def linear_sets(constraints: list, n: int) -> list:
    from scipy import sparse

    sets = []
    for one in constraints:
        matrix = one.A.toarray() if sparse.issparse(one.A) else np.asarray(one.A)
        if matrix.shape[1] != n:
            raise ValueError(
                f"A LinearConstraint's A needs one column for each of the {n} "
                f"variables, but has shape {matrix.shape}."
            )
        # They may have been set to numbers since it was made.
        lower, upper = (np.broadcast_to(side, len(matrix)) for side in (one.lb, one.ub))
        equal = lower == upper
        if equal.any():
            sets.append(affine(matrix[equal], lower[equal]))
        for rows, limits in [(matrix, upper), (-matrix, -lower)]:
            bounded = ~equal & (limits != np.inf)
            sets += map(halfspace, rows[bounded], limits[bounded])
    return sets
