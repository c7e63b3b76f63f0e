"""Earlier evaluations as `(points, values)`."""

from typing import Any

import numpy as np

from jzo._core.labels import is_frame, is_series, series_values
from jzo._core.layout import Layout, Variable
from jzo._core.pytree import AnyArray, PyTree, array_module, is_array, lists_to_arrays
from jzo._objective.earlier import frames
from jzo._objective.earlier.wanted import Table, Wanted

_POINTS = (
    "The points of known must be a list of points in the structure of x0, one such "
    "structure with a leading axis, or a DataFrame"
)


def _floats(value: Any) -> AnyArray:
    if is_series(value):
        value = series_values(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, str | bytes) or (is_array(value) and value.dtype.kind == "c"):
        raise TypeError(f"{value!r} is not a real number")
    return array_module(value).asarray(value, float)


def _flat(tree: PyTree, layout: Layout, lead: tuple[int, ...] = ()) -> AnyArray:
    """The variables of a tree whose leaves have the axes `lead` in front."""
    try:
        values = layout.structure.flatten_up_to(tree)
    except ValueError:
        values = layout.structure.flatten_up_to(lists_to_arrays(tree))
    parts = []
    for name, leaf, value in zip(layout.names, layout.leaves, values, strict=True):
        if not isinstance(leaf, Variable):
            continue
        if is_frame(value):
            alone = Layout(frames.LEAF, (leaf._replace(start=0),))
            value = frames.points_in(value, alone).reshape(-1, *leaf.shape)
        elif leaf.labels is not None:
            value = leaf.labels.aligned("it", value, None)
        part = _floats(value)
        if part.shape != lead + leaf.shape:
            raise ValueError(
                f"{f'`{name}`' if name else 'it'} has the shape {part.shape}, where "
                f"{lead + leaf.shape} is needed"
            )
        parts.append(part.reshape(*lead, -1))
    return array_module(parts).concatenate(parts, -1)


def _points(points: Any, layout: Layout, count: int) -> AnyArray:
    if is_frame(points):
        if len(points) != count:
            raise ValueError(f"known has {len(points)} points, but {count} values.")
        return frames.points_in(points, layout)
    try:
        if isinstance(points, list | tuple) and len(points) == count:
            rows = [_flat(point, layout) for point in points]
            return array_module(rows).stack(rows)
        return _flat(points, layout, (count,))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{_POINTS}, with a point for each of its {count} values. But: {error}"
        ) from error


def _row(reply: Any, wanted: Wanted) -> tuple[AnyArray, AnyArray]:
    """The value or the residuals in one reply, and its outputs."""
    first, rest = reply, None
    if wanted.has_aux and isinstance(reply, tuple | list) and len(reply) == 2:
        first, rest = reply
    if wanted.has_residuals and wanted.residuals is None:
        return np.full(1, np.nan), np.zeros(0)
    width = wanted.residuals.size if wanted.residuals else 1
    size = wanted.outputs.size if wanted.outputs else 0
    is_number = isinstance(first, float | np.floating)
    if first is None or (is_number and not np.isfinite(first)):
        return np.full(width, np.nan), np.full(size, np.nan)
    if wanted.residuals is not None:
        first = _flat(first, wanted.residuals)
    elif (first := _floats(first).reshape(-1)).size != 1:
        raise ValueError(f"it has {first.size} numbers where one is needed")
    if wanted.outputs is None:
        return first, np.zeros(0)
    if rest is None:
        raise ValueError("it has no outputs, and subject_to needs them")
    return first, _flat(rest, wanted.outputs)


def _in_order(values: Any, points: Any) -> Any:
    """The rows of two pandas objects belong together by their index."""
    if not is_frame(points) or values.index.equals(points.index):
        return values
    is_unique = values.index.is_unique and points.index.is_unique
    if not is_unique or set(values.index) != set(points.index):
        raise ValueError(
            "The points and the values of known have different indexes. Give them the "
            "same one, or pass values.to_numpy() if they are in the same order."
        )
    return values.loc[points.index]


def table_of(points: Any, values: Any, wanted: Wanted) -> Table:
    if is_series(values) or is_frame(values):
        values = _in_order(values, points)
    flat = _points(points, wanted.variables, len(values))
    if is_frame(values):
        return Table(flat, *frames.values_in(values, wanted))
    if is_series(values):
        values = series_values(values)
    is_plain = wanted.outputs is None and not wanted.has_residuals
    if is_plain and is_array(values) and values.ndim == 1:
        return Table(flat, _floats(values)[:, None], None)
    rows = []
    for index, reply in enumerate(values):
        try:
            rows.append(_row(reply, wanted))
        except (TypeError, ValueError) as error:
            form = "residuals" if wanted.has_residuals else "value"
            form = f"({form}, outputs)" if wanted.has_aux else f"the {form}"
            raise ValueError(
                f"Each value in known must be what fun returns, which is {form}, or "
                f"None for a failure. The one at index {index} is not: {error}"
            ) from error
    first, rest = map(array_module(rows).stack, zip(*rows, strict=True))
    return Table(flat, first, None if wanted.outputs is None else rest)
