"""How much memory a device has, and about how much a computation needs."""

import math
import os
from typing import Any

import jax
from jax.extend.core import Var, jaxprs_in_params

_USUAL_BYTES = 2**33
# A prime, so that the size of an array shows whether it has an axis of this length.
MARKED_BATCH = 61


def device_bytes(device: Any) -> int:
    """A CPU device has the memory of the whole machine."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return _USUAL_BYTES
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def agreed_device_bytes() -> int:
    """The same on all processes of a job, which must cut a batch alike."""
    if jax.process_count() > 1:
        return _USUAL_BYTES
    return device_bytes(jax.local_devices()[0])


def _marked_bytes(variable: Any) -> int:
    aval = variable.aval
    size = math.prod(getattr(aval, "shape", ()))
    is_marked = isinstance(size, int) and size % MARKED_BATCH == 0  # not symbolic
    return size * aval.dtype.itemsize if is_marked else 0


def _peak(jaxpr: Any) -> int:
    last_use = {
        variable: index
        for index, equation in enumerate(jaxpr.eqns)
        for variable in (*equation.outvars, *equation.invars)
        if isinstance(variable, Var)
    }
    held: dict[Var, int] = {}
    peak = 0
    for index, equation in enumerate(jaxpr.eqns):
        inner = max(map(_peak, jaxprs_in_params(equation.params)), default=0)
        made = {variable: _marked_bytes(variable) for variable in equation.outvars}
        peak = max(peak, sum(held.values()) + max(inner, sum(made.values())))
        held = {
            variable: size
            for variable, size in (held | made).items()
            if size and last_use.get(variable, index) > index
        }
    return peak


def bytes_per_member(jaxpr: Any) -> int:
    """The most that is alive at once for each member of a batch of `MARKED_BATCH`.

    XLA fuses many of these arrays away, so this errs on the high side.
    """
    return _peak(jaxpr) // MARKED_BATCH
