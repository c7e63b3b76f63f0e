"""The points of one iteration, and the slopes and bends that their values show.

A frame is a pair along each axis, or along random signs, under one ξ. The centre is
evaluated under the ξ of each frame, and under further ones to measure the outputs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.linalg import dot, inner, norm, ratio
from jzo._core.pytree import Node
from jzo._estimator.oracle import Oracle
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.surface import Surface


class Plan(NamedTuple):
    """The pairs of an iteration, in order.

    One at the centre, the first frame, the centre for the other frames, those frames,
    and `extra` more at the centre. Without noise it stops after the first frame.
    """

    on_axes: bool
    frame: int
    frames: int
    extra: int

    @property
    def fewest(self) -> int:
        return 1 + self.frame

    @property
    def usual(self) -> int:
        return -(-self.frames // 2) + self.frames * self.frame

    @property
    def most(self) -> int:
        return self.usual + self.extra

    @property
    def probe_rows(self) -> np.ndarray:
        rows = 1 + np.arange(self.frames * self.frame)
        return np.where(rows > self.frame, rows + (self.frames - 1) // 2, rows)

    @property
    def centre_rows(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.most), self.probe_rows)

    @property
    def samples(self) -> np.ndarray:
        table = np.zeros((2, self.most), np.int32)
        table[:, self.probe_rows] = np.repeat(np.arange(self.frames), self.frame)
        centres = self.centre_rows
        table[:, centres] = np.arange(2 * len(centres)).reshape(-1, 2).T
        return table


class Reading(Node):
    """What an iteration saw. A row of F is NaN if it failed or was not asked for.

    Attributes:
        points, rows: the centre and the probes of the first frame, and F there.
        surface: the mean at the centre, and this iteration's slopes and bends.
        count, deviation: of the finite evaluations at the centre.
        is_measured: for each variable, whether a probe along it has a value.
        has_failure: whether a probe along it failed in every frame.
    """

    points: Array
    rows: Array
    surface: Surface
    count: Array
    deviation: Array
    is_measured: Array
    has_failure: Array


def read(
    oracle: Oracle, domain: Domain, plan: Plan, x: Array, width: Array, count: Array
) -> Reading:
    """Evaluates the first `count` pairs around x."""
    u, n = domain.encode(x), len(x)
    if plan.on_axes:
        directions = jnp.eye(n, dtype=float)
    else:
        drawn = oracle.directions().vectors()[: plan.frames * plan.frame]
        directions = jnp.sign(drawn).astype(float)
    width = jnp.where(domain.is_whole, jnp.maximum(jnp.round(width), 1), width)
    probes = _probes(domain, u, directions * width[None], plan.on_axes)
    probes = jnp.where(jnp.isfinite(probes), probes, x[None, None])
    repeated = jnp.tile(probes, (1, plan.frames if plan.on_axes else 1, 1))
    table = jnp.broadcast_to(x, (2, plan.most, n)).at[:, plan.probe_rows].set(repeated)

    rows = oracle.rows(table, jnp.asarray(plan.samples), count)
    rows = jnp.where(jnp.append(True, domain.limits.is_limited)[None, None], rows, 0)
    rows = jnp.where(jnp.isfinite(rows).all(-1, keepdims=True), rows, jnp.nan)
    k = rows.shape[-1]
    centres = rows[:, plan.centre_rows].swapaxes(0, 1).reshape(-1, k)
    sides = rows[:, plan.probe_rows].reshape(2, plan.frames, plan.frame, k)
    rises = sides - centres[None, : plan.frames, None]
    offsets = (domain.encode(probes) - u[None, None]) / width[None, None]
    fit = _along_axes if plan.on_axes else _along_signs
    slope, bend, is_measured, has_failure = fit(offsets, rises)
    level, found, deviation = _moments(centres)
    return Reading(
        jnp.concatenate([x[None], probes[:, : plan.frame].reshape(-1, n)]),
        jnp.concatenate([level[None], sides[:, 0].reshape(-1, k)]),
        Surface(level, slope / width[None], bend / width[None] / width[None]),
        found,
        deviation,
        is_measured,
        has_failure,
    )


def _probes(domain: Domain, u: Array, steps: Array, on_axes: bool) -> Array:
    """Both sides. At a bound, an axis gets a second point on the side that has room."""
    # F is often singular on a bound, so a real variable stops short of it.
    share = jnp.where(domain.is_whole, 1, tuning.TO_THE_BOUND)
    room = [(share * (bound - u))[None, None] for bound in (domain.lower, domain.upper)]
    wanted = u[None, None] + jnp.clip(jnp.stack([steps, -steps]), *room)
    if not on_axes or domain.chart.space.region is None:
        return domain.point(wanted)

    def placed(wanted: Array, _: None) -> tuple[Array, Array]:
        points = domain.point(wanted)
        offsets = domain.encode(points) - u[None, None]
        lengths = abs(jnp.diagonal(offsets, axis1=1, axis2=2))
        is_short = lengths < tuning.SHORT_SIDE * lengths[::-1]
        is_unit = domain.is_whole[None] & (lengths[::-1] < 2)
        other = jnp.where(is_unit, 2, 0.5)[..., None] * offsets[::-1]
        return jnp.where(is_short[..., None], u[None, None] + other, wanted), points

    return jax.lax.scan(placed, wanted, length=2)[1][1]


def _moments(rows: Array) -> tuple[Array, Array, Array]:
    """Taken around one of the rows, so that equal ones have no deviation at all."""
    is_known = jnp.isfinite(rows[:, :1])
    count, pivot = is_known.sum(dtype=float), rows[jnp.argmax(is_known)]
    shifted = jnp.where(is_known, rows - pivot[None], 0)
    mean = ratio(shifted.sum(0), count)
    spread = norm(jnp.where(is_known, shifted - mean[None], 0).T)
    return pivot + mean, count, ratio(spread, jnp.sqrt(jnp.maximum(count - 1, 0)))


def _along_axes(offsets: Array, rises: Array) -> tuple[Array, ...]:
    """By least squares, as the set may have turned a probe off its axis."""
    n, counts = offsets.shape[-1], jnp.isfinite(rises[..., :1]).sum(1, dtype=float)
    means = ratio(jnp.nansum(rises, 1), counts).reshape(2 * n, -1)
    s = jnp.where(counts > 0, offsets, 0).reshape(2 * n, n)
    lengths = abs(s).max(0)[None]  # a variable may have less room than its width
    s = ratio(s, lengths)
    features = jnp.concatenate([s, s * s], 1)
    ridge = 100 * float(jnp.finfo(s.dtype).eps) ** 0.9
    ridges = ridge * jnp.repeat(jnp.array([tuning.SLOPE_RIDGE, 1], s.dtype), n)
    normal = dot(features.T, features) + jnp.diag(ridges)
    slope, bend = jnp.split(jnp.linalg.solve(normal, dot(features.T, means)).T, 2, 1)
    has_value = counts[..., 0] > 0
    per_width = ratio(slope, lengths), ratio(bend, lengths**2)
    return *per_width, has_value.any(0), ~has_value.all(0)


def _along_signs(offsets: Array, rises: Array) -> tuple[Array, ...]:
    """All variables get the mean bend."""
    (plus, minus), n = rises.reshape(2, offsets.shape[1], -1), offsets.shape[-1]
    is_known = jnp.isfinite(plus + minus)
    odd, even = (
        jnp.where(is_known, one / 2, 0) for one in (plus - minus, plus + minus)
    )
    s = jnp.where(is_known[:, :1], (offsets[0] - offsets[1]) / 2, 0)
    slope = ratio(dot(odd.T, s), inner(s.T, s.T)[None])
    # A set makes a pair lopsided, which is no bend.
    middle = jnp.where(is_known[:, :1], offsets.mean(0), 0)
    bend = ratio((even - dot(middle, slope.T)).sum(0), (s * s).sum())
    is_measured = jnp.broadcast_to(is_known.any(), n)
    return (
        slope,
        jnp.broadcast_to(bend[:, None], slope.shape),
        is_measured,
        ~is_measured,
    )
