"""Turns a state of the rules that `auto` and `surrogate` had into the present one.

There were five: the descent of format 1, that of formats 2 and 3, and in format 3 a
model, a descent that began with that model, and a rule for `subject_to`. Each becomes
the common part of a `DefaultState` with no search, so that a new search begins there.
"""

from typing import NamedTuple

import jax
import numpy as np

from jzo._core.arrays import in_numpy
from jzo._core.budget import UNLIMITED
from jzo._core.pytree import AnyArray, named_leaves
from jzo._run.checkpoint.snapshot import PENDING, STATE
from jzo._run.records import RunConfig
from jzo._sets.box import Box
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.goal import TOLERANCE, goal_of
from jzo._solvers.default.incumbent import first_incumbent
from jzo._solvers.saved import CHOICES, Saved, under

Arrays = dict[str, np.ndarray]

ASK = "ask."  # begins the names of the fields of a `FormerAsk`
RESTART_SAMPLES = 2**29  # the model numbered the samples of its restarts from here
_MODEL = 3  # the phase in which the descent had not yet begun
_COUNTERS = "key", "num_iters", "num_evals", "num_dropped", "batch_size"


class FormerAsk(NamedTuple):
    """The points that the old model wanted next, and the number of each one's ξ."""

    points: np.ndarray
    samples: np.ndarray


def is_retired(solver: str) -> bool:
    return solver in ("auto", "auto under subject_to") or solver.startswith(
        "surrogate("
    )


def noise_findings(is_noisy: bool) -> Arrays:
    """What a search would hold that had seen noise, or had not looked yet."""
    return {
        "noise.matters": np.asarray(is_noisy),
        "noise.checks": np.asarray(-int(is_noisy), np.int32),
    }


def converted(arrays: Arrays, config: RunConfig) -> Arrays:
    """The arrays of a whole run. They may include a `FormerAsk`."""
    old, space = under(STATE, arrays), jax.device_get(config.space)
    is_modelling = "search.pairs" in old and old.get("phase", _MODEL) == _MODEL
    has_check_pair = not is_modelling and "best.row" not in old
    cost = 2 * (int(old["batch_size"]) + has_check_pair)
    evals, iters = int(old["num_evals"]), int(old["num_iters"])
    # These were paid for, though the old rule alone could say at which points.
    pending = sum(map(len, under(PENDING, arrays).values()))

    with in_numpy():
        state = _state(old, space)
    state["num_evals"] = np.int32(evals + pending)
    # A sample served at least one evaluation, those of the open ask included.
    early = 0 if config.first_calls is None else int(config.first_calls.num_evals)
    state["next_sample"] = np.int32(early + evals + cost + 1)

    new = {k: one for k, one in arrays.items() if not k.startswith((STATE, PENDING))}
    new |= {STATE + name: np.asarray(one) for name, one in state.items()}
    if iters:  # a budget with no room for an iteration of the old rule is no larger
        needed = max(min(evals + cost, UNLIMITED), int(new["stopping.least_budget"]))
        new["stopping.least_budget"] = np.asarray(needed, np.int32)
    if is_modelling and new["assessment.num_iters"] != iters:
        new[ASK + "points"] = old["search.pairs"].swapaxes(0, 1).reshape(cost, -1)
        new[ASK + "samples"] = np.repeat(old["search.samples"], 2)
    return new


def _state(old: Saved, space: ScaledSpace) -> dict:
    point = old.get("average.point", old["point"])  # the answer of format 1
    flags = "noise.is_seen", "search.is_noisy", "is_noisy"
    is_noisy = any(bool(old.get(name, False)) for name in flags)
    incumbent = first_incumbent(*_answer(old, space, point, is_noisy))
    state = {name: old[name] for name in _COUNTERS} | {
        "point": point,
        "last_good": point,
        "scale": old.get("scale", np.ones_like(point)),
        "restarts": old.get("restarts", old.get("searches", np.int32(0))),
        CHOICES + "has_limits": "best.row" in old,
    }
    parts = {"incumbent": named_leaves(incumbent), "search": noise_findings(is_noisy)}
    if "best.row" in old:  # so that a limit that counted as met still does
        parts["search"]["outputs.unit"] = np.append(
            0, old["best.tolerance"] / TOLERANCE
        )
    if "search.archive.order" in old:
        parts["trials"] = _trials(under("search.", old), space)
        state[CHOICES + "has_model"] = True
    for part, arrays in parts.items():
        state |= {f"{part}.{name}": array for name, array in arrays.items()}
    return state


def _answer(
    old: Saved, space: ScaledSpace, point: np.ndarray, is_noisy: bool
) -> tuple[AnyArray, AnyArray]:
    """The best point and its row. Format 1 did not keep its value."""
    if "best.row" in old:
        is_best = not is_noisy and (old["best.point"] == point).all()
        row, goal = (
            old["best.row" if is_best else "tracker.surface.level"],
            goal_of(space),
        )
        if not old["num_iters"]:
            row = np.full_like(row, np.inf)
        # With another goal, the run is about to be refused.
        return point, goal.cleaned(row) if goal.columns == len(row) else row
    value = old.get("value", old.get("search.answer.value", np.inf))
    if "search.incumbent.point" in old and not old["num_iters"]:  # it may be known
        point, value = old["search.incumbent.point"], old["search.incumbent.value"]
    return point, np.array([value if np.isfinite(value) else np.inf], float)


def _trials(search: Saved, space: ScaledSpace) -> Arrays:
    """The archive, oldest first and in the user's units."""
    order = search["archive.order"]
    kept = np.argsort(order)[np.count_nonzero(order < 0) :]
    points, values = search["archive.points"][kept], search["archive.values"][kept]
    best = search["incumbent.point"]
    is_best = np.isfinite(values) & (values == search["incumbent.value"])
    # The set may have changed since. If so, the best point shows what it was.
    as_logs = np.isclose(points[is_best], np.log(best), 1e-5, 1e-6)
    is_copy = (as_logs | (points[is_best] == best)).all(1)
    if is_copy.any():
        is_log = as_logs[is_copy][0] & (best > 0)
    else:
        is_log = _were_logarithms(space, len(best))
    points = np.where(is_log, np.exp(points), points)
    points[np.flatnonzero(is_best)[is_copy]] = best  # which exp may miss by rounding
    return {
        "points": points,
        "rows": values[:, None],
        "samples": search["archive.samples"][kept],
        "replicas": np.ones(len(kept), np.int32),
        "ids": np.arange(len(kept), dtype=np.int32),
        "count": np.asarray(len(kept), np.int32),
    }


def _were_logarithms(space: ScaledSpace, n: int) -> np.ndarray:
    """By the rule of that release, which the present one is free to leave."""
    if not isinstance(space.region, Box) or space.scale is not None:
        return np.zeros(n, bool)
    lower, upper = np.zeros(n) + space.region.lower, np.zeros(n) + space.region.upper
    is_wide = np.where(np.isinf(upper), lower >= 1e-12, upper >= 100 * lower)
    return (lower > 0) & is_wide & (space.is_whole is None or ~space.is_whole)


def ask_in(arrays: Saved) -> FormerAsk | None:
    fields = under(ASK, arrays)
    return FormerAsk(**fields) if fields else None
