"""A file with a line of JSON for each call, from which a rerun takes its values."""

import collections
import hashlib
import json
import math
import os
import pathlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jzo._core.labels import is_series, series_values
from jzo._core.pytree import PyTree, dotted, is_array, is_key

Line = dict[str, Any]

# Format 1 had no field `format`, and its default solver asked for other points.
LOG_FORMAT = 2
_FIELDS = {"point", "seed", "value", "outputs", "seconds", "error"}
_WORTH_A_SYNC = 1.0  # seconds of work, beside which waiting for the disk is nothing


def plain(tree: PyTree) -> Any:
    """A tree as JSON can hold it. That has no NaN, and no number for infinity."""
    if is_series(tree):
        labels = map(str, tree.index)
        return dict(zip(labels, plain(series_values(tree)), strict=True))
    if is_array(tree):
        array = np.asarray(jax.random.key_data(tree) if is_key(tree) else tree)
        is_plain = array.dtype.kind in "fiub" and np.isfinite(array).all()
        return array.tolist() if is_plain else plain(array.tolist())
    if isinstance(tree, float) and not math.isfinite(tree):
        return None if math.isnan(tree) else str(tree)
    if tree is None or isinstance(tree, int | float | str):
        return tree
    if type(tree) in (list, tuple):
        return list(map(plain, tree))
    children = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    if children and children[0][1] is tree:  # its repr may differ between processes
        return f"<{type(tree).__name__}>"
    return {dotted(path): plain(child) for path, child in children}


def numbers(tree: Any) -> Iterator[float]:
    """The numbers in what `plain` made, in order."""
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from numbers(child)
    else:
        yield math.nan if tree is None else float(tree)


def _identity(line: Line) -> bytes:
    call = line["point"], line["seed"], line.get("sample")
    return hashlib.sha256(json.dumps(call, sort_keys=True).encode()).digest()


def _parsed(text: bytes) -> Line | None:
    try:
        line = json.loads(text)
    except ValueError:
        return None
    return line if isinstance(line, dict) and line.keys() >= _FIELDS else None


def _format_of(line: Line) -> int:
    number = line.get("format")
    return number if isinstance(number, int) else 1


def _refuse_newer(line: Line, path: pathlib.Path) -> None:
    if _format_of(line) > LOG_FORMAT:
        raise ValueError(
            f"The log {path} has lines of format {line['format']}, newer than the "
            f"{LOG_FORMAT} that this jzo reads. It was left as it is. Upgrade jzo."
        )


def _is_torn(text: bytes) -> bool:
    """Whether it may be what a crash left of a line, which is never valid JSON."""
    try:
        json.loads(text)
    except ValueError:
        return b'{"point":'.startswith(text[:9].rstrip(b"\0"))
    return False


class Log:
    """Only the lines that were there when it was opened are taken, and each once.

    Attributes:
        plans: what runs under `max_time` were planning, by the state they were in.
        has_former_lines: whether any line is of an earlier format.
    """

    def __init__(self, path: pathlib.Path) -> None:
        self._earlier: dict[bytes, list[Line]] = collections.defaultdict(list)
        self.plans: dict[str, Line] = {}
        self.has_former_lines = False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("a+b")
        except OSError as error:
            error.add_note("jzo: log= must be the path of a file that can be written.")
            raise
        try:
            self._read(path)
        except BaseException:
            self._file.close()
            raise

    def _read(self, path: pathlib.Path) -> None:
        self._file.seek(0)
        start = 0
        for text in self._file:
            line, is_whole = _parsed(text), text.endswith(b"\n")
            if start == 0 and line is None and not _is_torn(text):
                raise ValueError(
                    f"{path} is not a log of calls. It was left as it is. Pass another "
                    f"path as log=."
                )
            if line is not None:
                _refuse_newer(line, path)
                self._keep(line)
            if not is_whole:  # a crash has torn it
                if line is None:
                    self._file.truncate(start)
                else:
                    self._file.write(b"\n")
                return
            start += len(text)

    def _keep(self, line: Line) -> None:
        self._earlier[_identity(line)].append(line)
        self.has_former_lines |= _format_of(line) < LOG_FORMAT
        del line["point"]  # it may be large
        if plan := line.pop("plan", None):
            self.plans[plan["state"]] = plan

    def earlier(self, call: Line) -> list[Line]:
        """The unused lines for this point and seed. Remove the one that you use."""
        return self._earlier.get(_identity(call), []) if self._earlier else []

    def former_lines(self) -> Iterator[Line]:
        """Read again, as their points were not kept."""
        self._file.seek(0)
        lines = filter(None, map(_parsed, self._file))
        return (line for line in lines if _format_of(line) < LOG_FORMAT)

    def write(self, lines: list[Line]) -> None:
        marked = (line | {"format": LOG_FORMAT} for line in lines)
        text = "".join(json.dumps(line, allow_nan=False) + "\n" for line in marked)
        self._file.write(text.encode())
        self._file.flush()
        if sum(line["seconds"] or 0 for line in lines) > _WORTH_A_SYNC:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
