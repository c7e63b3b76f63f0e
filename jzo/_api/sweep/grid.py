"""Settings as users write them, and which of them can share a program."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jzo._compile.fingerprint import content
from jzo._core import checks
from jzo._core.pytree import Opaque, is_array, is_number
from jzo._solvers.interface import Solver
from jzo._solvers.settings import BatchRule


def listed_settings(settings: Any) -> list[dict[str, Any]]:
    """Every combination of a dict of lists, or a list of dicts as it is."""
    if isinstance(settings, Mapping):
        axes = map(_axis, settings.values())
        rows = [
            dict(zip(settings, row, strict=True)) for row in itertools.product(*axes)
        ]
    elif isinstance(settings, list | tuple) and all(
        isinstance(row, Mapping) for row in settings
    ):
        rows = [dict(row) for row in settings]
    else:
        raise TypeError(
            f"settings must be a dict of lists, such as {{'smoothing': [0.1, 1.0]}}, "
            f"or a list of dicts, but got {settings!r}."
        )
    if not rows:
        raise ValueError("settings is empty. Give each name at least one value.")
    return [{name: _plain(value) for name, value in row.items()} for row in rows]


def _axis(values: Any) -> list:
    is_vector = is_array(values) and values.ndim == 1
    return (
        list(values)
        if is_vector or isinstance(values, list | tuple | range)
        else [values]
    )


def _plain(value: Any) -> Any:
    return value.item() if is_array(value) and value.shape == () else value


def listed_seeds(seeds: Any) -> list[int]:
    if np.ndim(seeds) == 0:
        return list(range(checks.count("seeds", seeds)))
    if not len(seeds):
        raise ValueError("seeds is empty. Pass a count, or a list of ints.")
    return [checks.count("Each seed", seed, minimum=0) for seed in seeds]


class Outline(NamedTuple):
    """What the solvers of one program have in common.

    Attributes:
        pinned: by position, the leaves that are needed before tracing, to plan chunks.
    """

    structure: Any
    pinned: tuple[tuple[int, Any], ...]

    def solver(self, leaves: dict[int, Any]) -> Solver:
        leaves = leaves | {at: leaf.value for at, leaf in self.pinned}
        return self.structure.unflatten(leaves[at] for at in range(len(leaves)))


class Group(NamedTuple):
    """Solvers that differ only in numbers, which one program can trace.

    Attributes:
        shared, varied: the other leaves by position. The latter have a row a solver.
    """

    indices: list[int]
    outline: Outline
    shared: dict[int, Any]
    varied: dict[int, np.ndarray]


class _Pinned(Opaque):
    def __init__(self, value: Any) -> None:
        super().__init__(content(value))
        self.value = value


def groups_of(rows: list[dict[str, Any]], solvers: list[Solver]) -> list[Group]:
    """`solvers` are those of `rows`, with their schedules staged."""

    def is_real(name: str) -> bool:
        values = [row.get(name) for row in rows]
        has_float = any(isinstance(value, float) for value in values)
        return has_float and all(map(is_number, values))

    real = list(filter(is_real, rows[0]))
    members: dict[tuple, list[int]] = {}
    for index, (row, solver) in enumerate(zip(rows, solvers, strict=True)):
        # A whole number is often a size, and a program of its own can fit that.
        fixed = tuple((name, Opaque(row[name])) for name in sorted(row.keys() - real))
        leaves, structure = jax.tree.flatten(solver)
        kind = fixed, structure, tuple(map(jax.typeof, leaves))
        members.setdefault(kind, []).append(index)
    return [_group(indices, solvers) for indices in members.values()]


def _group(indices: list[int], solvers: list[Solver]) -> Group:
    def is_rule(node: Any) -> bool:
        return isinstance(node, BatchRule)

    first = solvers[indices[0]]
    parts = jax.tree.leaves(first, is_leaf=is_rule)
    in_rule = [is_rule(part) for part in parts for _ in jax.tree.leaves(part)]
    columns = zip(*(jax.tree.leaves(solvers[index]) for index in indices), strict=True)
    pinned, shared, varied = [], {}, {}
    for at, column in enumerate(columns):
        if len(set(map(content, column))) > 1:
            varied[at] = np.stack(column)
        elif in_rule[at]:
            pinned.append((at, _Pinned(column[0])))
        else:
            shared[at] = column[0]
    outline = Outline(jax.tree.structure(first), tuple(pinned))
    return Group(indices, outline, shared, varied)
