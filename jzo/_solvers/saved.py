"""A state as arrays by dotted name, which is how it is saved."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jzo._core.pytree import AnyArray, is_array, named_leaves, with_leaves
from jzo._solvers.state import State

T = TypeVar("T")
Saved = Mapping[str, AnyArray]

CHOICES = "choices."  # begins the names of `State._choices`


class Misfit(ValueError):
    """Says why saved arrays do not suit a call, and what to do about it."""


class Restored(NamedTuple):
    """A saved state, which goes on only if it may use `least_budget` evaluations."""

    state: Any
    least_budget: int = 0


def is_stored(name: str) -> bool:
    """The budget and the leaves that do not move belong to the call that resumes."""
    return not name.startswith(("fixed", "budget"))


def arrays_of(state: State) -> dict[str, np.ndarray]:
    choices = {CHOICES + name: one for name, one in state._choices().items()}
    leaves = named_leaves(state) | choices
    return {name: np.asarray(one) for name, one in leaves.items() if is_stored(name)}


def under(prefix: str, saved: Saved) -> dict[str, AnyArray]:
    """The arrays whose names begin with `prefix`, by the rest of their names."""
    names = (name for name in saved if name.startswith(prefix))
    return {name.removeprefix(prefix): saved[name] for name in names}


def filled(fresh: T, saved: Saved, keeps_types: bool = False) -> T:
    """`fresh` with the saved arrays for its leaves."""

    def stored(name: str, like: AnyArray) -> AnyArray:
        if not is_stored(name):
            return like
        if name not in saved or np.shape(saved[name]) != np.shape(like):
            raise Misfit(
                f"it has no array {name} of shape {np.shape(like)}. Use the same kind "
                f"of constraint and solver as before"
            )
        array = np.asarray(saved[name])
        dtype = like.dtype if is_array(like) else type(like)
        return array[()] if keeps_types else array.astype(dtype)

    return with_leaves(fresh, [stored(*one) for one in named_leaves(fresh).items()])
