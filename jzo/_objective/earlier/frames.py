"""Earlier evaluations as a DataFrame, whose columns are found by label alone."""

import re
from typing import Any

import jax
import numpy as np

from jzo._core.layout import Layout, Variable
from jzo._objective.earlier.wanted import Table, Wanted

LEAF = jax.tree.structure(0)
_MOST_NAMES = 8


def _dotted(label: Any) -> str:
    """`w[0, 1]`, `w[0][1]` and the label ("w", 0, 1) are all `w.0.1`."""
    parts = label if isinstance(label, tuple) else (label,)
    text = ".".join(filter(None, (str(part).strip() for part in parts)))
    return re.sub(r"\[([\d, ]+)\]", lambda at: "." + re.sub(", *", ".", at[1]), text)


class _Columns:
    """Hands out each column once, so that no name stands for two things."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.places: dict[str, list[int]] = {}
        self.taken: set[str] = set()
        for place, label in enumerate(frame.columns):
            self.places.setdefault(_dotted(label), []).append(place)

    def find(self, names: list[str], shape: tuple[int, ...] = ()) -> np.ndarray | None:
        """The first of these that there is. A cell holds an array of this shape."""
        name = next((name for name in names if name in self.places), None)
        if name is None:
            return None
        if len(self.places[name]) > 1:
            raise ValueError(f"known has several columns `{name}`. Keep one of them.")
        if name in self.taken:
            raise ValueError(
                f"The column `{name}` of known could mean two things. Give each a "
                f"column with its full name, such as `{names[0]}`."
            )
        self.taken.add(name)
        column = self.frame.iloc[:, self.places[name][0]]
        if column.dtype.kind in "fiub" and not shape:
            return column.to_numpy(float, na_value=np.nan)[:, None]
        table = np.full((len(column), *shape), np.nan)
        for row in np.flatnonzero(column.notna()):
            cell = column.iloc[row]
            try:
                if np.shape(cell) != shape or np.asarray(cell).dtype.kind in "cMm":
                    raise ValueError
                table[row] = np.asarray(cell, float)
            except (TypeError, ValueError):
                kind = f"an array of shape {shape}" if shape else "a real number"
                raise ValueError(
                    f"The column `{name}` of known has {cell!r} at the index "
                    f"{column.index[row]}, where {kind} is needed. Convert the column, "
                    f"and write NaN for a failure."
                ) from None
        return table.reshape(len(column), -1)

    def missing(self, name: str) -> ValueError:
        labels = [str(label) for label in self.frame.columns]
        listed = ", ".join(labels[:_MOST_NAMES]) + ", ..." * (len(labels) > _MOST_NAMES)
        return ValueError(
            f"known has no column `{name}`. It has: {listed}. Columns are matched by "
            f"label, so rename them. To go by position, pass arrays (points, values)."
        )

    def _leaf(
        self, root: str, name: str, leaf: Variable, is_needed: np.ndarray
    ) -> np.ndarray:
        stems = [f"{root}.{name}", name] if name else [root]
        if root == "x":  # as pandas.json_normalize names those of a log
            stems.append(f"point.{name}" if name else "point")
        entries = list(np.ndindex(leaf.shape) if not leaf.labels else leaf.labels.index)
        ends = [_dotted(entry) for entry in entries]
        is_bare = leaf.labels is not None or (root == "x" and not name)
        names = [
            [f"{stem}.{end}" if end else stem for stem in stems] + [end] * is_bare
            for end in ends
        ]
        has_entries = any(one in self.places for each in names for one in each)
        if not has_entries and (whole := self.find(stems, leaf.shape)) is not None:
            return whole
        table = np.full((len(self.frame), len(names)), np.nan)
        for at, entry in enumerate(entries):
            if (column := self.find(names[at])) is not None:
                table[:, at] = column[:, 0]
            elif is_needed[at]:
                usual = (
                    ends[at] if leaf.labels else f"{name or root}{list(entry) or ''}"
                )
                raise self.missing(usual)
        return table

    def read(self, root: str, layout: Layout, is_needed: Any = True) -> np.ndarray:
        """`root` is the name of the whole tree, which a label may begin with."""
        is_needed = np.broadcast_to(is_needed, layout.size)
        parts = [
            self._leaf(root, name, leaf, is_needed[leaf.start : leaf.stop])
            for name, leaf in zip(layout.names, layout.leaves, strict=True)
            if isinstance(leaf, Variable)
        ]
        return np.concatenate(parts, 1)

    def values(self, wanted: Wanted) -> tuple[np.ndarray, np.ndarray | None]:
        if wanted.residuals is not None:
            values: Any = self.read("residuals", wanted.residuals)
        elif wanted.has_residuals:
            values = np.full((len(self.frame), 1), np.nan)
        elif (values := self.find(["value"])) is None:
            raise self.missing("value")
        if wanted.outputs is None:
            return values, None
        return values, self.read("outputs", wanted.outputs, wanted.is_limited)


def points_in(frame: Any, layout: Layout) -> np.ndarray:
    return _Columns(frame).read("x", layout)


def values_in(frame: Any, wanted: Wanted) -> tuple[np.ndarray, np.ndarray | None]:
    return _Columns(frame).values(wanted)


def table_of(frame: Any, wanted: Wanted) -> tuple[Table, np.ndarray]:
    """And which rows have other numbers than x0 where that is held still."""
    columns, is_foreign = _Columns(frame), np.zeros(len(frame), bool)
    values = columns.values(wanted)
    points = columns.read("x", wanted.variables)
    for name, held in wanted.held.items():
        names = [one for one in (f"x.{name}", name) if one not in columns.taken]
        if held.ndim == 0 and (found := columns.find(names)) is not None:
            is_foreign |= ~np.isclose(found[:, 0], held, 1e-6, 0, equal_nan=True)
    return Table(points, *values), is_foreign
