"""The index of a pandas Series, kept beside its numbers."""

import sys
from typing import Any

import numpy as np


def is_series(value: Any) -> bool:
    """Whoever has a Series has imported pandas, so jzo need not."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def is_frame(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def series_values(series: Any) -> np.ndarray:
    """In a NumPy type, also if the Series has one of pandas' nullable ones."""
    if series.dtype.kind in "fiub" and series.hasnans:
        dtype = series.dtype if isinstance(series.dtype, np.dtype) else float
        return series.to_numpy(dtype, na_value=np.nan)
    return series.to_numpy()


class Labels:
    """Compared by content, so that equal starts share a program."""

    def __init__(self, series: Any) -> None:
        self.index, self.name = series.index, series.name

    def __hash__(self) -> int:
        return len(self.index)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or self.name != other.name:
            return False
        return self.index.equals(other.index) and self.index.names == other.index.names

    def on(self, values: Any) -> Any:
        """A Series, or for a stack of them a DataFrame with one in each row."""
        import pandas

        if values.ndim == 1:
            return pandas.Series(np.array(values), self.index, name=self.name)
        if values.ndim == 2:
            return pandas.DataFrame(np.array(values), columns=self.index)
        return values

    def aligned(self, name: str, value: Any, default: float | None) -> Any:
        """The entries of a Series or a dict in this order. Others are as they are."""
        if is_series(value) and value.index.equals(self.index):
            return series_values(value)
        if not is_series(value) and not isinstance(value, dict):
            return value
        given = dict(value.items())
        entries = [given.get(label) for label in self.index]
        entries = [default if entry is None else entry for entry in entries]
        if not given.keys() <= set(self.index) or any(one is None for one in entries):
            raise ValueError(
                f"{name} has the labels {list(given)}, but the Series that it is for "
                f"has {list(self.index)}. Give it the same index."
            )
        return entries
