"""One model of everything that the trials near the centre say.

The objective, whether a value or residuals, has one Gaussian process, and the outputs
under limits have another. Failures are told from the rest by a plane.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import at_most, repeat, select, update_if, xp
from jzo._core.linalg import norm, ranks, ratio
from jzo._sets.base import Faces
from jzo._solvers.default.methods import gaussian_process as gp
from jzo._solvers.default.methods import targets
from jzo._solvers.default.methods.protocol import Context
from jzo._solvers.default.plan import window_size
from jzo._solvers.default.region import Metric, Region
from jzo._solvers.default.trials import Trials

NEAR = 2.0  # within this many radii, newer trials go before nearer ones
FARTHEST = 30.0  # in radii of the window, beyond which a trial is left out
MARGIN = 0.5  # standard errors by which it aims inside a limit
SAFETY = 1.0  # the log-odds against failure that a point must have
VECTOR_WINDOW = 8
POINTWISE = 0


class Limited(NamedTuple):
    """The model of the outputs under limits.

    Attributes:
        units: for each face of their set, how much its height varies in the window.
    """

    process: gp.Process
    scaling: targets.Scaling
    faces: Faces
    units: Array

    def violation(self, outputs: Array, margins: Array) -> Array:
        excess = ratio(self.faces.excess(outputs), self.units) + margins
        return xp.where(self.units > 0, xp.maximum(excess, 0), 0).sum(-1)

    def margin(self, z: Array) -> Array:
        return MARGIN * xp.sqrt(self.process.predict(z)[1])


class Model(NamedTuple):
    """Its own coordinates, z, are round ones in which the window has the radius 1.

    Attributes:
        steps: a step z moves a point of the search by z·`steps`.
        length: that of such a step of length 1, in the region's round coordinates.
        spread: how much the objective varies in the window.
        boundary: the log-odds of failure are `boundary`·[z, 1].
    """

    origin: Array
    steps: Array
    whitening: Array
    length: Array
    window: Trials
    objective: gp.Process
    reading: targets.Warp | targets.Scaling
    spread: Array
    limited: Limited | None
    boundary: Array

    def local(self, points: Array) -> Array:
        return (points - self.origin) @ self.whitening

    def placed(self, z: Array) -> Array:
        return self.origin + z @ self.steps

    def penalty(self, z: Array, price: Array, margin: Array) -> Array:
        """What is charged for the limits that it expects each point to break."""
        if self.limited is None:
            return xp.zeros(len(z))
        means, variance, _ = self.limited.process.predict(z)
        outputs = self.limited.scaling.restored(means)
        if POINTWISE:
            margin = POINTWISE * xp.sqrt(variance)[:, None]
        return price * self.spread * self.limited.violation(outputs, margin)

    def merit(self, z: Array, price: Array, margin: Array) -> Array:
        value = self.reading.value(self.objective.mean(z), xp.zeros(()))
        return value + self.penalty(z, price, margin)

    def safety(self, z: Array) -> Array:
        """It is negative where F is likely to fail."""
        return -SAFETY - z @ self.boundary[:-1] - self.boundary[-1]


def fit_model(
    context: Context, region: Region, kernels: tuple[gp.Kernel, ...]
) -> tuple[Model, tuple[gp.Kernel, ...]]:
    """The model, and better kernels for the next one."""
    goal, is_noisy, metric = context.goal, context.is_noisy, region.metric
    assert metric is not None
    window, w, is_filled = _window(context, region, metric)
    length = targets.quantile(norm(w), is_filled & w.any(1), 0.5)
    length = xp.where(length > 0, length, region.reach)
    is_filled = is_filled & (norm(w) < FARTHEST * length)
    z = xp.where(is_filled[:, None], w / length, 0)

    rows, values = window.rows, window.rows[:, 0]
    has_failed = targets.is_failure(values, is_filled)
    if not goal.is_plain:  # large residuals are no penalty, and limits hide the best
        has_failed = is_filled & ~xp.isfinite(values)
    is_usable = is_filled & ~has_failed
    shares = (window.samples[:, None] == window.samples) & is_noisy
    data = gp.Data(
        z,
        is_usable,
        shares,
        window.replicas.astype(float),
        0 * values.size + xp.zeros(len(z)),
    )
    nearest = xp.argmin(xp.where(is_usable, norm(z), np.inf))

    reading: targets.Warp | targets.Scaling
    if goal.num_residuals:
        residuals = goal.residuals(rows)
        reading, goals, distrust = targets.scaled(
            residuals, is_usable, residuals[nearest], True
        )
        objective, kernel = gp.fit(
            kernels[0], data._replace(distrust=distrust), goals, is_noisy
        )
    else:
        knee = targets.KNEE if goal.is_plain else targets.PENALTY
        reading = warp = targets.warped(values, is_usable, is_noisy, knee)[0]
        goals = targets.warped(values, is_usable, is_noisy, knee)[1]
        objective, kernel = gp.fit(
            kernels[0],
            data,
            goals,
            is_noisy,
            lambda fitted: select(is_noisy, warp.unbiased(goals, fitted), goals),
        )
    gaps = abs(values - values[nearest])
    spread = targets.quantile(gaps, is_usable & (gaps > 0), 0.5)
    spread = xp.where(spread > 0, spread, 1)

    limited, better = None, (kernel,)
    if goal.limits is not None:
        outputs = goal.outputs(rows)
        faces = goal.limits.region._faces(outputs[: 3 * z.shape[1] + 3])
        # An output that is only yes or no has no slope, so a no counts as a failure.
        is_binary = ((outputs == 0) | (outputs == 1) | ~is_usable[:, None]).all(
            0
        ) & ~is_noisy
        is_refused = (goal.gaps(outputs, xp.ones(outputs.shape[1])) != 0) & is_binary
        has_failed = has_failed | (is_usable & is_refused.any(1))
        outputs = xp.where(is_binary, outputs[nearest], outputs)
        scaling, goals, distrust = targets.scaled(
            outputs, is_usable, outputs[nearest], False
        )
        process, other = gp.fit(
            kernels[1], data._replace(distrust=distrust), goals, is_noisy
        )
        heights = faces.heights(goals * scaling.unit)
        units = xp.sqrt(ratio((heights**2).sum(0), is_usable.sum()))
        limited, better = Limited(process, scaling, faces, units), (kernel, other)

    safe = xp.append(0 * z[0], -np.inf)
    is_mixed = has_failed.any() & (is_filled & ~has_failed).any()
    boundary = update_if(is_mixed, lambda: _boundary(z, is_filled, has_failed), safe)
    window = window.replace(
        rows=xp.where((is_filled & ~has_failed)[:, None], rows, np.inf)
    )
    steps, whitening = length * metric.basis, metric.dual.T / length
    parts = objective, reading, spread, limited, boundary
    return Model(region.centre, steps, whitening, length, window, *parts), better


def _window(
    context: Context, region: Region, metric: Metric
) -> tuple[Trials, Array, Array]:
    """This search's trials nearest the centre, in round coordinates, and which exist."""
    assert context.trials is not None
    trials, n = context.trials.filled(), len(region.centre)
    w = (context.chart.encode(trials.points) - region.centre) @ metric.dual.T
    age = (trials.count - trials.ids) / (4 * window_size(n))
    remoteness = xp.maximum(norm(w) / region.reach, NEAR) * (1 + age)
    is_filled = (trials.ids >= context.first_trial) & xp.isfinite(remoteness)
    if not context.goal.is_plain:  # exact vectors say much, so the nearest few are best
        is_near = ranks(xp.where(is_filled, remoteness, np.inf)) < VECTOR_WINDOW * (
            n + 1
        )
        is_filled = is_filled & (is_near | context.is_noisy)
    size = at_most(min(window_size(n), len(w)), is_filled.sum())
    index = xp.argsort(xp.where(is_filled, remoteness, np.inf))[:size]
    is_filled = is_filled[index]
    return trials.taken(index), xp.where(is_filled[:, None], w[index], 0), is_filled


def _boundary(z: Array, is_filled: Array, has_failed: Array) -> Array:
    """Logistic regression by Newton's method, in which the nearest trials count most."""
    n, distances = z.shape[1], norm(z)
    near = xp.sort(xp.where(has_failed, distances, np.inf))[: n + 1]
    scale = xp.maximum(xp.where(xp.isfinite(near), near, 0).max(), 1 / FARTHEST)
    weights = xp.where(is_filled, 1 / (1 + (distances / scale / 2) ** 4), 0)
    features = xp.concatenate([z / scale, xp.ones((len(z), 1))], 1)
    ridge = RIDGE * xp.eye(n + 1)

    def newton(_: Array, plane: Array) -> Array:
        chance = (1 + xp.tanh(features @ plane / 2)) / 2
        gradient = (weights * (chance - has_failed)) @ features + ridge @ plane
        hessian = features.T @ ((weights * chance * (1 - chance))[:, None] * features)
        return plane - xp.linalg.solve(hessian + ridge, gradient)

    plane = repeat(10, newton, xp.zeros(n + 1))
    return xp.nan_to_num(xp.append(plane[:-1] / scale, plane[-1]))


RIDGE = 0.01
