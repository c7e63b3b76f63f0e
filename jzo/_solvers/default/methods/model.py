"""One model of everything that the trials near the centre say.

The objective, whether a value or residuals, has one Gaussian process, and the outputs
under limits have another. Failures are told from the rest by a plane.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import at_most, choose, repeat, select, update_if, xp
from jzo._core.linalg import norm, ratio
from jzo._sets.base import Faces
from jzo._solvers.default.goal import Goal, Outputs
from jzo._solvers.default.methods import gaussian_process as gp
from jzo._solvers.default.methods import targets
from jzo._solvers.default.methods.protocol import Context
from jzo._solvers.default.plan import window_size
from jzo._solvers.default.region import Metric, Region
from jzo._solvers.default.trials import Trials

NEAR = 2.0  # within this many reaches, newer trials go before nearer ones
FARTHEST = 30.0  # in radii of the window, beyond which a trial is left out
EXACT_WINDOW = 8  # trials for each variable, with residuals or limits and no noise
CAUTION = 0.6  # standard errors: above the mean for a noisy centre, and inside a limit
SAFETY = 1.0  # the log-odds against failure that a point must have
RIDGE = 0.01  # of the regression for those


class Limited(NamedTuple):
    """The model of the outputs under limits.

    Attributes:
        units: for each face of their set, how much its height varies in the window.
    """

    process: gp.Process
    scaling: targets.Scaling
    faces: Faces
    units: Array

    def violation(self, outputs: Array, margin: Array) -> Array:
        excess = ratio(self.faces.excess(outputs), self.units) + margin
        return xp.where(self.units > 0, xp.maximum(excess, 0), 0).sum(-1)


class Model(NamedTuple):
    """Its own coordinates, z, are round ones in which the window has the radius 1.

    Attributes:
        origin, steps, whitening: z is the point origin + z·steps of the search.
        length: that of a step of length 1, in the region's round coordinates.
        rows: those of the window, with the value ∞ for any that is of no use.
        spread: how much the objective varies in the window.
        boundary: the log-odds of failure are `boundary`·[z, 1].
    """

    origin: Array
    steps: Array
    whitening: Array
    length: Array
    rows: Array
    objective: gp.Process
    reading: targets.Warp | targets.Scaling
    spread: Array
    limited: Limited | None
    boundary: Array

    def local(self, points: Array) -> Array:
        return (points - self.origin) @ self.whitening

    def placed(self, z: Array) -> Array:
        return self.origin + z @ self.steps

    @property
    def noise_share(self) -> Array:
        others = 0 if self.limited is None else self.limited.process.noise_share
        return xp.maximum(self.objective.noise_share, others)

    def margin(self, z: Array) -> Array:
        if self.limited is None:
            return xp.zeros(())
        return CAUTION * xp.sqrt(self.limited.process.predict(z[None])[1][0])

    def penalty(self, z: Array, price: Array, margin: Array) -> Array:
        """What is charged for the limits that it expects each point to break."""
        if self.limited is None:
            return xp.zeros(len(z))
        outputs = self.limited.scaling.restored(self.limited.process.mean(z))
        return price * self.spread * self.limited.violation(outputs, margin)

    def merit(
        self, z: Array, price: Array, margin: Array, is_cautious: Array | None = None
    ) -> Array:
        """The exact penalty function that it expects, or ∞ where it cannot tell."""
        if is_cautious is None:
            means, shift = self.objective.mean(z), xp.zeros(())
        else:
            means, variance, _ = self.objective.predict(z)
            shift = xp.where(is_cautious, CAUTION, 0) * xp.sqrt(variance)
        merits = self.reading.value(means, shift) + self.penalty(z, price, margin)
        return xp.where(xp.isnan(merits), np.inf, merits)

    def merits_of_trials(self, goal: Goal, price: Array, is_noisy: Array) -> Array:
        """As they were seen, or under noise as it expects them."""
        seen, zero = self.rows[:, 0], xp.zeros(())
        if self.limited is not None:
            violation = self.limited.violation(goal.outputs(self.rows), zero)
            seen = seen + price * self.spread * violation
        z = self.objective.z
        merits = choose(
            is_noisy, lambda: self.merit(z, price, zero, is_noisy), lambda: seen
        )
        return xp.where(xp.isfinite(seen), merits, np.inf)

    def safety(self, z: Array) -> Array:
        """It is negative where F is likely to fail."""
        return -SAFETY - z @ self.boundary[:-1] - self.boundary[-1]

    def outputs_at(
        self, point: Array, known: Outputs | None, is_noisy: Array
    ) -> Outputs | None:
        if known is None or self.limited is None:
            return None
        process, scaling, *_ = self.limited
        means, variance, _ = process.predict(self.local(point[None]))
        mean, error = scaling.restored(means[0]), scaling.unit * xp.sqrt(variance)
        error = xp.where(is_noisy & xp.isfinite(mean + error), error, 0)
        return known.replace(
            mean=xp.append(0, xp.nan_to_num(mean)), error=xp.append(0, error)
        )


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
    has_failed = is_filled & ~xp.isfinite(values)
    if not goal.num_residuals:
        has_failed = has_failed | targets.is_penalty(values, is_filled)
    is_usable = is_filled & ~has_failed
    shares = (window.samples[:, None] == window.samples) & is_noisy
    data = gp.Data(z, is_usable, shares, window.replicas.astype(float), is_noisy)
    nearest = xp.argmin(xp.where(is_usable, norm(z), np.inf))

    reading: targets.Warp | targets.Scaling
    if goal.num_residuals:
        reading, means, distrust = targets.scaled(
            goal.residuals(rows), is_usable, nearest, True
        )
        objective, kernel = gp.fit(kernels[0], data, means, distrust)
    else:
        # Under limits the value is often linear, and is not least at the answer.
        knee = targets.KNEE if goal.is_plain else targets.PENALTY
        warp, logs = targets.warped(values, data, knee)

        def unbiased(fitted: Array) -> Array:
            return select(is_noisy, warp.unbiased(logs, fitted), logs)

        reading, (objective, kernel) = warp, gp.fit(kernels[0], data, logs, 0, unbiased)
    gaps = abs(values - values[nearest])
    spread = targets.quantile(gaps, is_usable & (gaps > 0), 0.5)

    limited, kernels = None, (kernel, *kernels[1:])
    if goal.limits is not None:
        outputs = goal.outputs(rows)
        # An output with no slope to follow can only refuse a point, as a failure does.
        is_flat = ((outputs == outputs[nearest]) | ~is_usable[:, None]).all(0)
        is_rule = goal.rules(outputs, is_usable, is_noisy) | is_flat
        is_refused = (goal.gaps(outputs, xp.ones(len(is_rule))) != 0) & is_rule
        has_failed = has_failed | (is_usable & is_refused.any(1))
        faces = goal.limits.region._faces(outputs[: 3 * z.shape[1] + 3])
        outputs = xp.where(is_rule, outputs[nearest], outputs)
        scaling, means, distrust = targets.scaled(outputs, is_usable, nearest, False)
        process, other = gp.fit(kernels[1], data, means, distrust)
        squares = (faces.heights(means * scaling.unit) ** 2).sum(0)
        limited = Limited(
            process, scaling, faces, xp.sqrt(ratio(squares, is_usable.sum()))
        )
        kernels = kernel, other

    is_good, safe = is_filled & ~has_failed, xp.append(0 * z[0], -np.inf)
    is_mixed = has_failed.any() & is_good.any()
    return Model(
        origin=region.centre,
        steps=length * metric.basis,
        whitening=metric.dual.T / length,
        length=length,
        rows=xp.where(is_good[:, None], rows, np.inf),
        objective=objective,
        reading=reading,
        spread=xp.where(spread > 0, spread, 1),
        limited=limited,
        boundary=update_if(is_mixed, lambda: _boundary(z, is_filled, has_failed), safe),
    ), kernels


def _window(
    context: Context, region: Region, metric: Metric
) -> tuple[Trials, Array, Array]:
    """This search's trials near the centre, in round coordinates, and which exist."""
    assert context.trials is not None
    trials, n = context.trials.filled(), len(region.centre)
    w = (context.chart.encode(trials.points) - region.centre) @ metric.dual.T
    age = (trials.count - trials.ids) / (4 * window_size(n))
    remoteness = xp.maximum(norm(w) / region.reach, NEAR) * (1 + age)
    is_filled = (trials.ids >= context.first_trial) & xp.isfinite(remoteness)
    is_wide = context.is_noisy | context.goal.is_plain
    count = xp.minimum(
        is_filled.sum(), xp.where(is_wide, len(w), EXACT_WINDOW * (n + 1))
    )
    size = at_most(min(window_size(n), len(w)), count)
    index = xp.argsort(xp.where(is_filled, remoteness, np.inf), stable=True)[:size]
    is_filled = xp.arange(size) < count
    return trials.taken(index), xp.where(is_filled[:, None], w[index], 0), is_filled


def _boundary(z: Array, is_filled: Array, has_failed: Array) -> Array:
    """Logistic regression by Newton's method. The nearest trials count most."""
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
