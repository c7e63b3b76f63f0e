"""Limits on the means of outputs, and the rule for when an answer meets them."""

import dataclasses
from collections.abc import Callable

import numpy as np

import jzo

# An answer cannot be placed more finely than its budget allows, and a solver can
# spend only part of that budget near the answer.
STANDARD_ERRORS, SHARE_OF_BUDGET = 2, 0.1
# Without noise, a point is feasible up to this excess, which is relative.
TOLERANCE = 1e-4
RULE = (
    "An answer meets a limit if its mean on fresh samples is beyond it by no more than "
    f"{STANDARD_ERRORS} standard errors of a mean of {SHARE_OF_BUDGET:.0%} of the "
    "budget's samples. A constraint without noise must hold exactly. An answer that "
    "breaks a limit ranks behind every answer that meets them all."
)


@dataclasses.dataclass(frozen=True)
class Limits:
    """The same limits, stated twice.

    Attributes:
        subject_to: for jzo, the set in which the outputs' mean must lie.
        excess: for the peers, from the outputs to an array whose mean must be ≤ 0.
    """

    subject_to: jzo.ConvexSet
    excess: Callable

    @classmethod
    def at_most_zero(cls):
        return cls(jzo.box(upper=0), np.asarray)

    @classmethod
    def named(cls, at_least=None, at_most=None):
        """Bounds on a dict of outputs. Each excess is relative to its bound."""

        def excess(outputs):
            return np.hstack(
                [
                    sign * (outputs[name] - bound) / abs(bound)
                    for sign, bounds in [(-1, at_least), (1, at_most)]
                    for name, bound in (bounds or {}).items()
                ]
            )

        return cls(jzo.box(at_least, at_most), excess)


def summarise(value, excesses):
    """A score with limits. `excesses` has a row for each sample, a column a limit."""
    return {
        "value": value,
        "excess": np.mean(excesses, axis=0).tolist(),
        "deviation": np.std(excesses, axis=0).tolist(),
    }


def value_of(score):
    return score["value"] if isinstance(score, dict) else score


def is_met(score, budget):
    if not isinstance(score, dict):
        return True
    error = np.array(score["deviation"]) / np.sqrt(SHARE_OF_BUDGET * budget)
    return bool(np.all(score["excess"] <= STANDARD_ERRORS * error))
