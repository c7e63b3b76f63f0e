"""What an objective returns: a value, and with `has_aux` a pytree of other outputs.

With outputs, one evaluation is the row [value, *flattened outputs]. Residuals are read
as the value ‖r‖² with the outputs (r, the user's outputs or None).
"""

import ast
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.labels import Labels, is_series, series_values
from jzo._core.layout import Layout, Variable
from jzo._core.pytree import AnyArray, PyTree, is_array, lists_to_arrays

_PASS_HAS_AUX = " If it is a pair (value, outputs), pass has_aux=True."


class Form(NamedTuple):
    """What the user has said that fun returns."""

    has_aux: bool = True
    has_residuals: bool = False


_WITH_OUTPUTS = Form()


def _is_real(array: AnyArray) -> bool:
    kinds = jnp.floating, jnp.integer, jnp.bool_
    return any(jnp.issubdtype(array.dtype, kind) for kind in kinds)


def _described(value: Any) -> str:
    if is_array(value):
        return f"a {value.dtype} array of shape {value.shape}"
    return "None" if value is None else f"a {type(value).__name__}"


def _is_pair(reply: Any) -> bool:
    return isinstance(reply, tuple) and len(reply) == 2


def _unmasked(value: Any) -> Any:
    """With NaN for what is masked. `np.asarray` would show the number under it."""
    is_masked = isinstance(value, np.ma.MaskedArray) and _is_real(value)
    return value.astype(float).filled(np.nan) if is_masked else value


def check_value(value: Any) -> None:
    if isinstance(value, int | float) or (
        is_array(value) and _is_real(value) and value.size == 1
    ):
        return
    raise TypeError(
        f"fun must return one real number, but returned {_described(value)}. Return "
        f"the loss alone, reduced with sum or mean if need be."
        + _PASS_HAS_AUX
        * isinstance(value, tuple)
    )


def as_value(value: Any) -> float:
    """One real number, from whatever a Python function returns for one."""
    if isinstance(value, float):
        return value
    if hasattr(value, "__float__") and not hasattr(value, "shape"):
        return float(value)
    if hasattr(value, "__array__"):
        value = np.asarray(_unmasked(value))
    check_value(value)
    return float(np.reshape(value, ()))


def as_values(values: Any, count: int) -> np.ndarray:
    """What a vectorized black box returns for `count` points."""
    try:
        array = np.asarray(_unmasked(values))
    except ValueError:  # it is ragged
        array = np.empty(len(values), object)
    if array.shape not in ((count,), (count, 1)) or array.dtype.kind not in "fiub":
        raise TypeError(
            f"A vectorized black box must return one real number for each of its "
            f"{count} points, but returned {array.dtype} values of shape {array.shape}."
            + _PASS_HAS_AUX
            * _is_pair(values)
        )
    return array.reshape(count).astype(float)


def split(reply: Any) -> tuple[Any, PyTree]:
    """The value and the outputs of an objective with `has_aux`."""
    is_sequence = isinstance(reply, tuple | list)
    if is_sequence and len(reply) == 2:
        return reply[0], reply[1]
    got = _described(reply) + (f" of length {len(reply)}" if is_sequence else "")
    raise TypeError(
        f"With has_aux=True, fun must return a pair (value, outputs), but returned "
        f"{got}. Return, say, `value, {{'name': output}}`, or leave has_aux out."
    )


def _as_array(leaf: Any) -> AnyArray:
    if is_series(leaf):
        leaf = series_values(leaf)
    elif not is_array(leaf) and hasattr(leaf, "__array__"):
        leaf = np.asarray(leaf)
    elif not is_array(leaf) and hasattr(leaf, "__float__"):
        return np.float64(leaf)
    if not is_array(leaf) or not _is_real(leaf):
        raise TypeError(
            f"fun's outputs are averaged, so they must be real numbers, bools or "
            f"arrays of them, but one is {_described(leaf)}. Leave it out."
        )
    return _unmasked(leaf)


def read_outputs(
    outputs: PyTree, dtype: Any, count: int | None = None
) -> tuple[Layout, list[AnyArray]]:
    """The layout of the outputs as floats, and their leaves as arrays.

    With `count`, every leaf holds that many points on its first axis.
    """
    leaves, structure = jax.tree.flatten(outputs, None if count is None else _is_column)
    arrays = [_as_array(np.array(one) if _is_column(one) else one) for one in leaves]
    variables, size = [], 0
    for leaf, array in zip(leaves, arrays, strict=True):
        if count is not None and array.shape[:1] != (count,):
            raise TypeError(
                f"Each output of a vectorized black box must have its {count} points "
                f"on the first axis, but one has the shape {array.shape}."
            )
        shape = array.shape if count is None else array.shape[1:]
        labels = Labels(leaf) if is_series(leaf) and count is None else None
        variables.append(Variable(size, shape, np.dtype(dtype), labels))
        size = variables[-1].stop
    if size == 0:
        raise TypeError(
            f"With has_aux=True, fun's outputs must hold a number, but are "
            f"{outputs!r}. Return some, or leave has_aux out."
        )
    return Layout(structure, tuple(variables)), arrays


def _is_column(node: Any) -> bool:
    return type(node) is list and bool(node) and all(map(np.isscalar, node))


def check_unchanged(found: Layout, first: Layout | None) -> None:
    if first is None or found == first:
        return
    raise TypeError(
        f"fun's outputs must have the same structure and shapes at every call, but "
        f"were {_outline(first)!r} at first, and are now {_outline(found)!r}. Return "
        f"NaN for one that is missing. If you have changed fun, use a new log and a "
        f"new checkpoint folder."
    )


def _read_residuals(
    reply: Any, has_aux: bool, dtype: Any, count: int | None = None
) -> tuple[Layout, list[AnyArray], int]:
    """As `read_outputs`, and how many of the numbers are residuals."""
    if has_aux and not (isinstance(reply, tuple | list) and len(reply) == 2):
        raise TypeError(
            f"With has_aux or subject_to, fun must return a pair (residuals, outputs), "
            f"but returned {_described(reply)}."
        )
    residuals, outputs = reply if has_aux else (reply, None)
    residuals = lists_to_arrays(residuals)
    try:
        size = read_outputs(residuals, dtype, count)[0].size
    except TypeError as error:
        stacked = (
            "" if count is None else f", with its {count} points on the first axis"
        )
        raise TypeError(
            f"fun must return its residuals as real numbers in an array or a pytree of "
            f"arrays{stacked}, but returned {_described(residuals)}. Split complex "
            f"ones into their real and imaginary parts, and pass has_aux=True if it "
            f"returns (residuals, outputs)."
        ) from error
    if has_aux:
        read_outputs(outputs, dtype, count)  # which refuses empty ones
    return *read_outputs((residuals, outputs), dtype, count), size


def traced_row(reply: Any, form: Form) -> tuple[Array, Layout | None]:
    """A JAX objective's value or row, in at least float32, and the outputs' layout."""
    has_aux, wide = form.has_aux, jnp.result_type(float)
    if form.has_residuals:
        layout, arrays, size = _read_residuals(reply, has_aux, wide)
        row = jnp.concatenate([jnp.asarray(part, wide).ravel() for part in arrays])
        return jnp.concatenate([jnp.sum(row[:size] ** 2, keepdims=True), row]), layout
    value, outputs = split(reply) if has_aux else (reply, None)
    check_value(value)
    dtype = jnp.result_type(value)
    wide = dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float)
    value = jnp.asarray(value, wide if wide.itemsize > 4 else np.float32).reshape(())
    if not has_aux:
        return value, None
    wide = jnp.result_type(float)
    layout, arrays = read_outputs(outputs, wide)
    parts = [jnp.asarray(part, wide).ravel() for part in (value, *arrays)]
    return jnp.concatenate(parts), layout


def host_rows(
    reply: Any, count: int | None, form: Form = _WITH_OUTPUTS
) -> tuple[np.ndarray, Layout]:
    """The rows in a black box's reply: `count` if it is vectorized, and else one."""
    if form.has_residuals:
        layout, arrays, size = _read_residuals(reply, form.has_aux, np.float64, count)
        rows = np.hstack([np.asarray(a, float).reshape(count or 1, -1) for a in arrays])
        with np.errstate(over="ignore"):
            return np.hstack([(rows[:, :size] ** 2).sum(1)[:, None], rows]), layout
    value, outputs = split(reply)
    values = as_value(value) if count is None else as_values(value, count)
    layout, arrays = read_outputs(outputs, np.float64, count)
    parts = [
        np.asarray(one, float).reshape(count or 1, -1) for one in (values, *arrays)
    ]
    return np.concatenate(parts, 1), layout


def told_rows(
    replies: Iterable[Any], has_aux: bool, outputs: Layout | None
) -> tuple[np.ndarray, Layout | None]:
    """A value or a row for each reply, and the outputs' layout if it is known."""
    if not has_aux:
        return np.array(
            [np.nan if one is None else as_value(one) for one in replies]
        ), None
    rows: list[Any] = []
    for reply in replies:
        is_bare = _is_pair(reply) and reply[1] is None
        value = reply[0] if is_bare or (_is_pair(reply) and reply[0] is None) else reply
        if value is None or (
            isinstance(value, float | np.floating) and np.isnan(value)
        ):
            rows.append(np.nan)
            continue
        row, found = host_rows(reply, None)
        check_unchanged(found, outputs)
        rows.append(row[0])
        outputs = found
    table = np.empty((len(rows), 1 + (outputs.size if outputs else 0)))
    for index, row in enumerate(rows):
        table[index] = row
    return table, outputs


def _outline(layout: Layout) -> PyTree:
    """The outputs, with the shape or the index of each in its place."""
    return layout.structure.unflatten(
        str(list(one.shape if one.labels is None else one.labels.index))
        for one in layout.variables
    )


def as_form(layout: Layout) -> str | None:
    """The layout as text. None unless it is of dicts, lists, tuples and arrays."""
    form = repr(_outline(layout))
    return form if from_form(form) == layout else None


def from_form(form: Any) -> Layout | None:
    """Undoes `as_form`. The text comes from a file, so it is parsed and never run."""
    try:
        outline = ast.literal_eval(form)
        zeros = jax.tree.map(
            lambda shape: np.broadcast_to(0.0, json.loads(shape)), outline
        )
        return read_outputs(zeros, np.float64)[0]
    except (SyntaxError, TypeError, ValueError):
        return None
