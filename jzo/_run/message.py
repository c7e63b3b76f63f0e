"""A result in words: its status, and whatever else its user should know."""

import enum
from typing import Any

import numpy as np

from jzo._core.layout import Layout
from jzo._core.pytree import Opaque
from jzo._core.status import MESSAGES, Status


class Remark(enum.IntFlag):
    """What the status alone does not say."""

    FLAT = enum.auto()
    UNMOVED = enum.auto()
    START_KEPT = enum.auto()
    JITTER = enum.auto()
    ABOVE_REPORT = enum.auto()
    MANY_DROPPED = enum.auto()
    OUT_OF_TIME = enum.auto()
    SLOW_START = enum.auto()
    NO_WHOLE_POINT = enum.auto()
    CUT_SHORT = enum.auto()
    EXHAUSTED = enum.auto()
    NO_ERRORS = enum.auto()


_FLAT = (
    "Precision was lost: fun is flat, with one value at every probe, and that value is "
    "so large that rounding may hide its changes. If they are lost in float32, use "
    "float64. Or subtract the large constant from fun, or raise smoothing or scale."
)
_NO_TIME = (
    "max_time is too short for one iteration and the final value, so x is the start. "
    "Raise max_time, or lower batch_size."
)
_NO_WHOLE_POINT = (
    "x is outside the constraint set: no point with whole numbers was found in it. If "
    "it has one, solve an equation for one variable inside fun, or state it as an "
    "output under subject_to."
)
_EXHAUSTED = (
    "Converged: fun has shown no noise, and the search finds no point with whole "
    "numbers that it has not evaluated already."
)
_REMARKS = {
    Remark.NO_ERRORS: (
        "x_stderr is NaN. Either the slopes at x show that the fit has not converged, "
        "or the calls of fun that measure them failed, or would have taken over a "
        "quarter of the budget or too much memory. Raise max_evals, or pass scale=."
    ),
    Remark.CUT_SHORT: "The callback had stopped the run.",
    Remark.SLOW_START: (
        "Most of that time went into compiling and the first iteration. Raise max_time."
    ),
    Remark.UNMOVED: (
        "x is still the start. Unless that is a minimum, fun is flat at this "
        "smoothing, or its changes are below the precision of {dtype}: raise smoothing "
        "or scale, or subtract a large constant from fun."
    ),
    Remark.START_KEPT: (
        "The run ended above its start, so x is the start and fun its value. Unless "
        "that is a minimum, raise max_evals or pass scale=."
    ),
    Remark.JITTER: (
        "fun is above initial_fun, but by no more than smoothing and the steps can "
        "cost a run that starts at a minimum. Lower learning_rate or smoothing."
    ),
    Remark.ABOVE_REPORT: (
        "fun is above the last value that the callback saw. That was measured around "
        "report.probed_x, while x is the solver's output after the step."
    ),
    Remark.MANY_DROPPED: (
        "{dropped:,} pairs were dropped because fun failed or was not finite, which "
        "can bias x. Check fun, or keep it inside its domain with constraint= and "
        "keep_feasible=True."
    ),
}
_MOST_NAMES = 4


def held_leaves(layout: Layout, fixed: tuple) -> list[str]:
    """The leaves of x0 that hold numbers, but of a type that does not move."""

    def is_foreign(leaf: Any) -> bool:  # such as a Decimal or a table
        if not isinstance(leaf, Opaque) or isinstance(leaf.value, int | float):
            return False
        kind = type(leaf.value)
        is_numeric = hasattr(kind, "__float__") or hasattr(kind, "__array__")
        return is_numeric and not isinstance(leaf.value, np.ndarray | np.generic)

    named = zip(layout.names, layout.leaves, strict=True)
    foreign = [name for name, leaf in named if is_foreign(leaf)]
    return list(dict.fromkeys(layout.integers(fixed) + foreign))


def describe(
    status: int,
    remarks: int,
    needed: int,
    dropped: int,
    breaches: str,
    *,
    dtype: Any,
    held: list[str],
) -> str:
    code, flags = Status(int(status)), Remark(int(remarks))
    is_flat = code == Status.PRECISION_LOST and Remark.FLAT in flags
    parts = [_FLAT if is_flat else MESSAGES[code]]
    if code == Status.BUDGET_TOO_SMALL and Remark.OUT_OF_TIME in flags:
        parts = [_NO_TIME]
    if code == Status.INFEASIBLE and Remark.NO_WHOLE_POINT in flags:
        parts = [_NO_WHOLE_POINT]
    if Remark.EXHAUSTED in flags:
        parts = [_EXHAUSTED]
    if code < Status.UNFINISHED and breaches:
        parts.append("{breaches}")
    parts += [text for remark, text in _REMARKS.items() if remark in flags]
    text = " ".join(parts).format(
        needed=needed, dropped=dropped, dtype=dtype, breaches=breaches
    )
    if not held:
        return text
    names = ", ".join(held[:_MOST_NAMES]) + (", ..." if held[_MOST_NAMES:] else "")
    return f"{text} These leaves of x0 were held still, as only floats move: {names}."
