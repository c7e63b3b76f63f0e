"""What a run needs to know of each earlier evaluation."""

from typing import Any, NamedTuple

import numpy as np

from jzo._core.layout import Layout
from jzo._core.pytree import AnyArray


class Wanted(NamedTuple):
    """A part is None if the run does not read it, or has yet to learn its layout.

    Attributes:
        is_limited: which of the flattened outputs may not be missing.
        held: by dotted path, the numbers of x0 that do not move.
    """

    variables: Layout
    has_aux: bool
    has_residuals: bool
    residuals: Layout | None
    outputs: Layout | None
    is_limited: np.ndarray
    held: dict[str, np.ndarray]


class Table(NamedTuple):
    """A row for each evaluation. `values` has the residuals, if there are any."""

    points: AnyArray
    values: AnyArray
    outputs: AnyArray | None

    def taken(self, index: Any) -> "Table":
        outputs = None if self.outputs is None else self.outputs[index]
        return Table(self.points[index], self.values[index], outputs)
