"""Earlier evaluations as the lines of a log."""

import json
import os
import pathlib
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from jzo._core import checks
from jzo._core.layout import Layout, Variable
from jzo._core.pytree import dotted
from jzo._objective.earlier.wanted import Table, Wanted

_NOT_A_LOG = (
    "Pass the file that jzo.blackbox(..., log=) wrote, or read a table of your own "
    "with pandas and pass the DataFrame."
)


class Lines(NamedTuple):
    """The calls in a log, by the number of their line."""

    source: str
    calls: dict[int, dict[str, Any]]


def _is_call(line: Any) -> bool:
    return isinstance(line, dict) and line.keys() >= {"point", "value"}


def _has_failed(call: dict[str, Any]) -> bool:
    return isinstance(call.get("error"), str) and bool(call["error"])


def as_lines(source: str, calls: dict[int, dict[str, Any]]) -> Lines:
    """Without the failures that may be no fault of their points.

    Those are an error that ended a run, and an outage at the end of the log.
    """
    last = max((at for at, call in calls.items() if not _has_failed(call)), default=0)
    kept = {
        at: call
        for at, call in calls.items()
        if not _has_failed(call) or (call.get("dropped") == 1 and at < last)
    }
    return Lines(source, kept)


def read_log(path: str | os.PathLike) -> Lines:
    path = pathlib.Path(path).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        error.add_note(f"jzo: known= could not be read. {_NOT_A_LOG}")
        raise
    text = content.decode(json.detect_encoding(content), "replace")
    calls = {}
    for number, line in enumerate(re.split("\r\n|\r|\n", text), 1):
        line = line.strip(" \t\0\ufeff")
        try:
            call = json.loads(line)
        except ValueError:
            is_begun = '{"point":'.startswith(line[:9])
            if not line or (is_begun and line.count("{") > line.count("}")):
                continue  # a crash has torn it
            call = None
        if not _is_call(call):
            raise ValueError(
                f"Line {number} of {path}, which was passed as known=, is not a logged "
                f"call: {line[:60]!r}. {_NOT_A_LOG}"
            )
        calls[number] = call
    if not calls:
        checks.warn(f"{path}, which was passed as known=, holds no calls.")
    return as_lines(str(path), calls)


def _paths(layout: Layout) -> list[list[str]]:
    tree = layout.structure.unflatten(range(len(layout.leaves)))
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [[dotted((key,)) for key in path] for path in paths]


def _at(tree: Any, path: list[str]) -> Any:
    for key in path:
        tree = tree[int(key)] if isinstance(tree, list) else tree[key]
    return tree


def _numbers(value: Any, leaf: Variable) -> np.ndarray:
    if leaf.labels is not None and isinstance(value, dict):
        labels = [str(label) for label in leaf.labels.index]
        if sorted(labels) != sorted(value):
            raise ValueError(f"it has the labels {list(value)}, and not {labels}")
        value = [value[label] for label in labels]
    array = np.asarray(value, float)
    if array.shape != leaf.shape:
        raise ValueError(f"it has the shape {array.shape}, and not {leaf.shape}")
    return array.ravel()


def _read(
    lines: Lines, field: list[str], layout: Layout, is_needed: Any = True
) -> np.ndarray:
    """`field` is the path to the tree in each call."""
    table = np.full((len(lines.calls), layout.size), np.nan)
    is_needed = np.broadcast_to(is_needed, layout.size)
    for path, leaf in zip(_paths(layout), layout.leaves, strict=True):
        if (
            not isinstance(leaf, Variable)
            or not is_needed[leaf.start : leaf.stop].any()
        ):
            continue
        for row, (number, call) in enumerate(lines.calls.items()):
            is_blank = not isinstance(call["value"], int | float | str)
            is_blank = is_blank or call["value"] != call["value"] or _has_failed(call)
            if is_blank and field != ["point"]:
                continue
            try:
                found = _numbers(_at(call, field + path), leaf)
                if field == ["point"] and not np.isfinite(found).all():
                    raise ValueError("it is not finite")
            except (LookupError, TypeError, ValueError) as error:
                cause = error if isinstance(error, ValueError) else "it is missing"
                raise ValueError(
                    f"Line {number} of {lines.source}, which was passed as known=, has "
                    f"no `{'.'.join(field + path)}` that fits this run: {cause}. Pass "
                    f"the log of the same function, with x0 in the same structure."
                ) from error
            table[row, leaf.start : leaf.stop] = found
    return table


def _has_other_leaves(point: Any, wanted: Wanted, paths: dict[str, list]) -> bool:
    if isinstance(point, dict) and all(paths.values()):
        others = point.keys() - {path[0] for path in paths.values()}
        if jax.tree.leaves([point[key] for key in others]):
            return True
    for name, held in wanted.held.items():
        try:
            found = np.asarray(_at(point, paths[name]), float)
        except (LookupError, TypeError, ValueError):
            continue
        if found.shape != held.shape or not np.allclose(found, held, 1e-6, 0, True):
            return True
    return False


def table_of(lines: Lines, wanted: Wanted) -> tuple[Table, np.ndarray]:
    """And which calls had other leaves than x0, besides those that move."""
    layout, outputs = wanted.variables, None
    points = _read(lines, ["point"], layout)
    if wanted.residuals is not None:
        values = _read(lines, ["outputs", "0"], wanted.residuals)
    else:
        number = Variable(0, (), np.dtype(float))
        values = _read(lines, ["value"], Layout(jax.tree.structure(0), (number,)))
    if wanted.outputs is not None:
        field = ["outputs", "1"] if wanted.has_residuals else ["outputs"]
        outputs = _read(lines, field, wanted.outputs, wanted.is_limited)
    paths = dict(zip(layout.names, _paths(layout), strict=True))
    is_foreign = [
        _has_other_leaves(call["point"], wanted, paths) for call in lines.calls.values()
    ]
    return Table(points, values, outputs), np.array(is_foreign, bool)
