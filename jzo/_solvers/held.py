"""Points out the leaves of a start that look like variables, but do not move."""

import jax

from jzo._core import checks
from jzo._core.layout import Layout, per_leaf, resolved
from jzo._core.pytree import Numeric
from jzo._objective.problem import Problem, frozen_of

_MOST_NAMES = 4


def warn_of_held_integers(
    problem: Problem, layout: Layout, point: Numeric, fixed: tuple
) -> None:
    """Silent for what `frozen` marks, and for a model's own sizes and counters."""
    integers = set(layout.integers(fixed))
    if not integers:
        return
    start = layout.unflatten(point, fixed)
    marks = per_leaf("frozen", resolved(frozen_of(problem), start), layout.structure)
    nodes = jax.tree.leaves(start, is_leaf=callable)
    in_model = [callable(node) for node in nodes for _ in jax.tree.leaves(node)]
    names = [
        f"`{name}`"
        for name, *excuses in zip(layout.names, marks, in_model, strict=True)
        if name in integers and not any(excuses)
    ]
    if names:
        listed = ", ".join(names[:_MOST_NAMES]) + ", ..." * (len(names) > _MOST_NAMES)
        checks.warn(
            f"Only floats move, so these integers of x0 are held still: {listed}. To "
            f"optimise one, mark it in integer=, or write it as a float if it need not "
            f"stay whole. To hold it without this warning, mark it in frozen=."
        )
