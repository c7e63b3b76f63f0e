"""The limits on a run."""

import math
from typing import Any

import numpy as np

from jzo._core import checks
from jzo._core.pytree import AnyArray, Node

# Counters are int32, which every platform has without x64.
UNLIMITED = 2**31 - 1


class Budget(Node):
    """What the iterations may use. `UNLIMITED` stands for a limit that is not set."""

    max_evals: AnyArray
    max_iters: AnyArray


def read_limit(name: str, value: Any) -> int | None:
    if value is None or (isinstance(value, float) and value == math.inf):
        return None
    return checks.count(name, value, minimum=0)


def make_budget(max_evals: int | None, max_iters: int | None) -> Budget:
    limits = (UNLIMITED if one is None else one for one in (max_evals, max_iters))
    return Budget(*(np.int32(min(limit, UNLIMITED)) for limit in limits))


def refuse_uncountable(evals: float) -> None:
    if evals > UNLIMITED:
        raise ValueError(
            f"The budget allows about {evals:.3g} evaluations, but one run can count "
            f"at most 2**31 - 1 = {UNLIMITED:,}. Lower max_evals or max_iters, and "
            f"start a further run from result.x with a new key."
        )
