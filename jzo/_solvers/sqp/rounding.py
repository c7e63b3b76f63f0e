"""Chooses whole numbers by a local search on the model, and fits the reals to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import dot
from jzo._core.pytree import AnyArray
from jzo._sets.lattice import is_inside
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.subproblem import Step, Subproblem, output_units, solve
from jzo._solvers.sqp.surface import Surface

_SLACK = 1e-3  # of an output's unit, by which the model may be off


def _moves(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The variables and signs of each move: none, then by one unit, then of two."""
    variables, signs = np.r_[0, np.arange(2 * n) % n], np.r_[0, np.repeat([1, -1], n)]
    first, second = np.triu_indices(2 * n + 1 if n <= tuning.LARGEST_SWAPS else 0, 1)
    is_pair = (first > 0) & (variables[first] != variables[second])
    singles = np.stack([np.arange(2 * n + 1), np.zeros(2 * n + 1, int)], 1)
    moves = np.concatenate([singles, np.stack([first, second], 1)[is_pair]])
    return variables[moves].astype(np.int32), signs[moves].astype(float)


class Wish(NamedTuple):
    """What the relaxed problem says of the whole point.

    Attributes:
        d, multipliers: its step and its prices.
        margin: how much further inside the limits a point must be if it is new.
        pull: the curvature of a penalty for straying from `d`.
    """

    d: Array
    multipliers: Array
    margin: Array
    pull: Array


def whole_step(
    domain: Domain,
    problem: Subproblem,
    surface: Surface,
    wish: Wish,
    first: Array,
    bounds: tuple[Array, Array],
) -> Step:
    """A step from the whole point at the centre of `surface`, sought from `first`.

    Its whole numbers stay within `bounds`.
    """
    u, is_whole, w = problem.origin, domain.is_whole, problem.width

    def attempt(carry: tuple) -> tuple:
        """The second one does not count on the real variables."""
        give = jnp.where(carry[0] == 0, w / 2, 0)
        d = jnp.where(
            is_whole, _searched(domain, u, surface, first, w, give, bounds, wish), 0
        )
        slope = problem.slope.at[0].add(problem.curved(d))
        level = problem.level + (surface.at(d) - surface.level)
        rest = problem.replace(origin=u + d, level=level, slope=slope)
        step = solve(domain, rest, ~is_whole)
        return carry[0] + 1, step.replace(d=d + step.d)

    y = wish.multipliers
    unmet = Step(wish.d, y, jnp.array(False), jnp.ones((), float), y)
    most = jnp.where(is_whole.all(), 1, 2)
    return lax.while_loop(
        lambda carry: ~carry[1].is_met & (carry[0] < most), attempt, (0, unmet)
    )[1]


def _searched(
    domain: Domain,
    u: Array,
    surface: Surface,
    start: Array,
    width: Array,
    give: Array,
    bounds: tuple[Array, Array],
    wish: Wish,
) -> Array:
    """Takes the best move until none is left: the least excess, then the least cost."""
    variables, signs = _moves(len(u))
    effects = surface.slope[1:] * jnp.where(domain.is_whole, 1, width)[None]
    units = output_units(surface.level[1:], effects)
    # What the real variables can make up for by `give` is charged at its price instead.
    room = dot(abs(surface.slope[1:]), jnp.where(domain.is_whole, 0, give))
    prices = jnp.append(1, jnp.where(room > 0, wish.multipliers, 0))
    lower = jnp.maximum(domain.lower - u, bounds[0])
    upper = jnp.minimum(domain.upper - u, bounds[1])

    def moved(d: Array, variables: AnyArray, signs: AnyArray) -> Array:
        return d.at[variables].add(signs)

    def improve(carry: tuple) -> tuple:
        rounds, d, _ = carry
        here, targets = surface.moved(d), d[variables] + signs
        changes = signs[None] * (
            here.slope[:, variables] + signs[None] * here.bend[:, variables]
        )
        changes = changes.sum(-1).T
        is_open = domain.is_whole[variables] & (lower[variables] <= targets)
        is_open = ((is_open & (targets <= upper[variables])) | (signs == 0)).all(1)
        if domain.region is not None:
            points = u[None] + jax.vmap(moved, (None, 0, 0))(d, variables, signs)
            fits = jax.vmap(is_inside, (None, 0))
            is_open &= fits(domain.region, points.astype(domain.dtype))
        away = jnp.where(domain.is_whole, abs(d), 0).sum()
        is_new = away + (abs(targets) - abs(d[variables])).sum(1) > 0.5
        outputs = here.level[None, 1:] + changes[:, 1:]
        outputs += jnp.where(is_new[:, None], wish.margin[None], 0)
        gaps = jax.vmap(domain.limits.gaps, (0, None))(outputs, units)
        excess = jnp.maximum((abs(gaps) - room[None]) / units[None] - _SLACK, 0).sum(1)
        excess = jnp.where(is_open, excess, jnp.inf)
        strays = signs * wish.pull[variables] * ((d - wish.d)[variables] + signs / 2)
        costs = dot(changes, prices) + strays.sum(1)
        best = jnp.argmin(jnp.where(excess <= excess.min(), costs, jnp.inf))
        chosen = jnp.asarray(variables)[best], jnp.asarray(signs)[best]
        return rounds + 1, moved(d, *chosen), best > 0

    return lax.while_loop(
        lambda carry: carry[2] & (carry[0] < 2 * len(u) + 2), improve, (0, start, True)
    )[1]
