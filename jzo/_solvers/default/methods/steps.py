"""Looks for the next points on a model: its minimiser, and geometry steps."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import repeat, with_rows, xp
from jzo._core.linalg import norm, ratio
from jzo._sets.base import Faces
from jzo._sets.box import Box
from jzo._solvers.default import integers
from jzo._solvers.default.methods import subproblem
from jzo._solvers.default.methods.model import Model
from jzo._solvers.default.methods.protocol import Context

SHARES = 1.0, 0.5, 0.25, 0.1, 0.0  # of a step, in a line search
HIGHEST_PRICE = 1e4


class Solution(NamedTuple):
    """A point, the price that the limits call for, and the Lagrangian's gradient."""

    z: Array
    price: Array
    gradient: Array


class Planner(NamedTuple):
    """In the model's coordinates.

    Attributes:
        here, trust: the centre and the radius of the trust region.
        faces: the set near it, in the coordinates of the search.
        margin: by how much it aims inside the limits, in their units.
    """

    context: Context
    model: Model
    here: Array
    trust: Array
    faces: Faces
    margin: Array

    def minimiser(self, start: Array, is_pinned: Array | None = None) -> Solution:
        """By sequential quadratic programming on the model, from `start`."""
        model, limited, goal = self.model, self.model.limited, self.context.goal
        fixed = [self.faces.heights(model.steps).T, model.boundary[None, :-1]]
        pins = []
        if is_pinned is not None:
            fixed += [model.steps.T, -model.steps.T]
            pins = [xp.where(is_pinned, 0, np.inf)] * 2

        def improve(
            turn: Array, carry: tuple[Solution, Array]
        ) -> tuple[Solution, Array]:
            (z, price, first_gradient), multipliers = carry
            means, slopes, hessian_for = model.objective.expansion(z)
            pull = model.reading.derivative(means) / model.spread
            gradient = slopes @ pull
            if goal.num_residuals:  # Gauss and Newton's
                hessian = 2 * model.reading.unit**2 / model.spread * slopes @ slopes.T
            else:
                hessian = hessian_for(model.objective.weights @ pull)
            normals = fixed
            slacks = [-self.faces.excess(model.placed(z)), self._safety(z)[None], *pins]
            if limited is not None:
                means, slopes, hessian_for = limited.process.expansion(z)
                unit, heights = limited.scaling.unit, limited.faces.heights
                weights = heights(limited.process.weights * unit) @ multipliers
                hessian = hessian + hessian_for(weights)
                excess = limited.faces.excess(limited.scaling.restored(means))
                normals = [heights(slopes * unit).T, *normals]
                slacks = [-excess - self.margin * limited.units, *slacks]

            # The radius is measured from the centre, so that is where the step starts.
            matrix, back = xp.concatenate(normals), z - self.here
            slack = xp.concatenate(slacks) + matrix @ back
            d, found = subproblem.solve(
                gradient - hessian @ back, hessian, matrix, slack, self.trust
            )
            multipliers = found[: len(multipliers)]
            if limited is not None:
                needed = 2 * (multipliers * limited.units).max()
                price = xp.minimum(xp.fmax(price, needed), HIGHEST_PRICE)
            line = z + xp.array(SHARES)[:, None] * (d - back)
            best = xp.argmin(model.merit(line, price, self.margin))
            # A step along a curved limit must be let through, to be corrected next.
            z = line[xp.where((turn == 0) & (limited is not None), 0, best)]
            gradient = (gradient + found @ matrix) * model.spread
            gradient = xp.where(turn == 0, gradient, first_gradient)
            return Solution(z, price, gradient), multipliers

        none = xp.zeros(0 if limited is None else len(limited.units))
        first = Solution(start, xp.ones(()), 0 * start), none
        found = repeat(2 if goal.is_plain else 3, improve, first)[0]
        return found._replace(z=xp.where(xp.isfinite(found.z).all(), found.z, start))

    def _safety(self, z: Array) -> Array:
        """If the model puts the centre among the failures, it may stay there."""
        return self.model.safety(z) + xp.maximum(-self.model.safety(self.here), 0)

    def allowed(self, z: Array) -> tuple[Array, Array]:
        """Points of the set near these, and which of them are worth a call."""
        model, chart = self.model, self.context.chart
        wanted = model.placed(z)
        points, is_open = chart.clipped(wanted), xp.ones(len(z), bool)
        if not isinstance(chart.space.region, Box | None):
            normals = self.faces.heights(xp.eye(z.shape[1])).T
            lengths = norm(normals)

            def relax(_: Array, points: Array) -> Array:  # Motzkin's method
                gaps = xp.maximum(ratio(self.faces.excess(points), lengths), 0)
                normal = ratio(normals, lengths[:, None])[xp.argmax(gaps, 1)]
                return chart.clipped(points - gaps.max(1, keepdims=True) * normal)

            points = repeat(12, relax, points)
        if chart.spacing is not None:
            points, is_open = integers.rounded(self.context, self.faces, points)
        z = xp.where((points == wanted).all(1, keepdims=True), z, model.local(points))
        return z, is_open & (self._safety(z) >= -0.1)

    def whole_steps(self, step: Array, draws: Array, turn: Array) -> Array:
        """Whole points near a relaxed step, by a local search on the model."""
        model, chart = self.model, self.context.chart
        assert chart.spacing is not None
        cells = (chart.spacing / chart.width)[:, None] * model.whitening
        roundings = step + xp.tanh(draws) / 2 @ cells
        moves = integers.unit_moves(len(step)).copy() @ cells

        def best_of(*parts: Array) -> Array:
            z, is_open = self.allowed(xp.concatenate(parts))
            merits = model.merit(z, xp.array(HIGHEST_PRICE), self.margin)
            return z[xp.argsort(xp.where(is_open, merits, np.inf), stable=True)[:8]]

        best = best_of(roundings, self.here + moves)
        best = best_of(best, best[0] + moves)
        if xp.is_numpy and chart.spacing.all():
            return best
        # The real variables are then fitted to one of three whole points, in turn.
        starts = xp.stack([best[0], self.allowed(roundings[:1])[0][0], self.here])
        fitted = self.minimiser(starts[turn % 3], chart.spacing > 0).z
        return xp.concatenate([fitted[None], best])

    def batch(
        self, z: Array, is_open: Array, price: Array, optimism: Array, first: Array
    ) -> Array:
        """The row `first` unless it is −1, and then those of the least lower bound.

        Each choice lowers the variance around it for the next, as in GP-BUCB
        (Desautels, Krause and Burdick, 2014).
        """
        model, count = self.model, 2 * self.context.plan.model_pairs
        means, own, explained = model.objective.predict(z)
        process, variance = model.objective, own
        if model.limited is not None:
            process = model.limited.process
            _, variance, explained = process.predict(z)
        penalty = model.penalty(z, price, self.margin)

        def pick(turn: Array, carry: tuple) -> tuple:
            rows, left, columns, is_open = carry
            shift = -optimism * xp.sqrt(own * ratio(left, variance))
            bound = model.reading.value(means, shift) + penalty
            if model.limited is not None:
                bound = bound - optimism * price * model.spread * xp.sqrt(left)
            row = xp.argmin(xp.where(is_open & ~xp.isnan(bound), bound, np.inf))
            # With nothing to go by it takes the farthest.
            row = xp.where(
                is_open[row] & xp.isfinite(bound[row]), row, len(z) - 1 - turn
            )
            row = xp.where((turn == 0) & (first >= 0), first, row)
            column = process.between(z, z[row][None])[:, 0] - explained @ explained[row]
            column = column - columns[:, row] @ columns
            column = ratio(column, xp.sqrt(xp.maximum(column[row], 0) + process.noise))
            return (
                with_rows(rows, turn, row),
                xp.maximum(left - column**2, 0),
                with_rows(columns, turn, column),
                is_open & (z != z[row]).any(1),
            )

        start = xp.zeros(count, np.int32), variance, xp.zeros((count, len(z))), is_open
        return z[repeat(count, pick, start)[0]]


def planner_at(context: Context, model: Model, here: Array, trust: Array) -> Planner:
    axes = trust * xp.eye(len(here))
    probes = here + xp.concatenate([axes, -axes, axes / 8, -axes / 8])
    faces = context.chart.faces(model.placed(probes))
    return Planner(context, model, here, trust, faces, model.margin(here))
