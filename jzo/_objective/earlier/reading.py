"""Tells the forms apart, and turns each into flat points and their rows."""

import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jzo._core import checks
from jzo._core.labels import is_frame
from jzo._core.layout import Layout, Variable, has_type
from jzo._core.pytree import AnyArray, Opaque, array_module, is_traced
from jzo._objective.earlier import frames, lines, pairs
from jzo._objective.earlier.wanted import Table, Wanted
from jzo._objective.problem import Problem, form_of, outputs_of, users_outputs
from jzo._sets.limits import Limits

_FORMS = "known must be (points, values), a pandas DataFrame or the path of a log"


def opened(known: Any) -> tuple[Any, Any, int]:
    """The points, the values and their count. A table has both in the first."""
    if isinstance(known, str | os.PathLike):
        log = lines.read_log(known)
        return Opaque(log), None, len(log.calls)
    if is_frame(known) and {"point", "value", "seed", "error"} <= set(known.columns):
        log = lines.as_lines(
            "the DataFrame", dict(enumerate(known.to_dict("records"), 1))
        )
        return Opaque(log), None, len(log.calls)
    if is_frame(known):
        return Opaque(known.copy()), None, len(known)
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise TypeError(f"{_FORMS}, but got {type(known).__name__}: {known!r:.60}")
    points, values = (list(one) if isinstance(one, Iterator) else one for one in known)
    try:
        if isinstance(values, dict | str):
            raise TypeError
        count = len(values)
    except TypeError:
        raise TypeError(
            f"{_FORMS}. Its values must be a list with one for each point, but are "
            f"{values!r:.60}."
        ) from None
    if count == 0 and any(map(np.size, jax.tree.leaves(points))):
        raise ValueError("known has points, but no values. Give one for each point.")
    return points, values, count


def _held(layout: Layout, fixed: tuple) -> dict[str, np.ndarray]:
    arrays = iter(fixed)
    held = {
        name: next(arrays) if leaf is None else leaf.value
        for name, leaf in zip(layout.names, layout.leaves, strict=True)
        if not isinstance(leaf, Variable)
    }
    return {
        name: np.asarray(value, float)
        for name, value in held.items()
        if has_type(value, jnp.number) and not is_traced(value)
    }


def _wanted(
    problem: Problem, layout: Layout, fixed: tuple, limits: Limits | None
) -> Wanted:
    form, outputs = form_of(problem), outputs_of(problem)
    residuals = outputs.child(0) if outputs and form.has_residuals else None
    is_limited = None if limits is None else limits.region.involves()
    is_limited = np.asarray(is_traced(is_limited) or is_limited)
    limited = None if limits is None else users_outputs(problem)
    return Wanted(layout, *form, residuals, limited, is_limited, _held(layout, fixed))


def _table(points: Any, values: Any, wanted: Wanted) -> Table:
    if values is not None:
        return pairs.table_of(points, values, wanted)
    read = lines.table_of if isinstance(points, lines.Lines) else frames.table_of
    table, is_foreign = read(points, wanted)
    if is_foreign.any():
        checks.warn(
            f"{is_foreign.sum()} of the {len(is_foreign)} evaluations in known are "
            f"left out, as they differ from x0 in leaves that do not move. To use them "
            f"anyway, pass them as (points, values)."
        )
    return table.taken(~is_foreign)


def flattened(
    given: tuple[Any, Any],
    problem: Problem,
    layout: Layout,
    fixed: tuple,
    limits: Limits | None,
) -> tuple[AnyArray, AnyArray]:
    """Flat points, and for each the row [value, *residuals, *limited outputs]."""
    wanted = _wanted(problem, layout, fixed, limits)
    points, values, outputs = _table(*given, wanted)
    xp = array_module(points, values, outputs)
    with np.errstate(over="ignore"):
        points = points.astype(layout.dtype)
        squares = [(values * values).sum(1, keepdims=True)] * wanted.has_residuals
    if not is_traced(points) and not np.isfinite(points).all():
        raise ValueError(
            f"The point in row {np.isfinite(points).all(1).argmin()} of known, counted "
            f"from 0, has a gap, NaN or infinity. Leave it out."
        )
    if limits is not None and outputs is None:  # a black box has yet to show them
        outputs = np.full((len(points), limits.size), np.nan)
    return points, xp.concatenate([*squares, values, *[outputs] * bool(limits)], 1)
