"""Steps without noise: BFGS on the Lagrangian, in a trust region for each variable."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import dot, inner, ratio
from jzo._core.pytree import Node
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.rounding import Wish, whole_step
from jzo._solvers.sqp.stencil import Reading
from jzo._solvers.sqp.subproblem import Step, Subproblem, solve
from jzo._solvers.sqp.surface import Surface, flat_surface, lagrangian


class TrustRegion(Node):
    """One search.

    Attributes:
        base, surface: the last point that was accepted, and the model there.
        step: the one on trial, and `promise` the fall in merit that it should bring.
        age: the points accepted.
    """

    base: Array
    surface: Surface
    hessian: Array
    step: Step
    promise: Array
    age: Array

    def merit(self, domain: Domain, level: Array) -> Array:
        """The augmented Lagrangian at the step's multipliers, less the base's value."""
        y, units = self.step.multipliers, self.step.units
        weights = self.step.force + abs(y) * units
        metric = units / jnp.sqrt(weights)
        gaps = domain.limits.gaps(level[1:] + y * metric * metric, metric) / metric
        return level[0] - self.surface.level[0] + inner(gaps, gaps) / 2

    def rounding(self, domain: Domain) -> Array:
        sizes = lagrangian(abs(self.surface.level), abs(self.step.multipliers))
        return 4 * domain.eps * sizes

    def judged(
        self, domain: Domain, u: Array, reading: Reading, width: Array
    ) -> tuple["TrustRegion", Array]:
        """Takes in the trial point u, and gives the next widths."""
        seen, y, d = reading.surface, self.step.multipliers, u - self.base
        fall = self.merit(domain, self.surface.level) - self.merit(domain, seen.level)
        is_first = self.age == 0
        is_accepted = (fall > -self.rounding(domain)) | (is_first & (reading.count > 0))
        quality = ratio(fall, self.promise, 1)

        change = lagrangian(seen.slope - self.surface.slope, y)
        is_telling = (quality > -tuning.WILD_STEP) & reading.is_measured.all()
        hessian = jnp.where(is_telling, _bfgs(self.hessian, d, change), self.hessian)
        # The multipliers of a limit out of reach say nothing about the solution.
        is_afresh = is_first | ~self.step.is_met
        own = abs(lagrangian(seen.bend, jnp.where(is_afresh, 0, y)))
        hessian = jnp.where(is_afresh, jnp.diag(2 * own), hessian)
        hessian = jnp.where(is_afresh & ~is_accepted, self.hessian, hessian)

        new = self.replace(base=u, surface=seen, age=self.age + 1)
        new = optax.tree.where(is_accepted, new, self).replace(hessian=hessian)
        resized = _resized(domain, width, d, jnp.where(is_accepted, quality, -jnp.inf))
        return new, domain.capped(jnp.where(is_first, width, resized))

    def proposing(self, domain: Domain, width: Array, weight: Array) -> "TrustRegion":
        """With the next step. `weight` is that of the value in it, normally 1."""
        surface = self.surface
        slope = surface.slope.at[0].multiply(weight)
        # Without a value to go by, the shortest step will do.
        damping = jnp.where(weight > 0, 0, self.step.force / width / width)
        hessian = self.hessian + jnp.diag(damping)
        problem = Subproblem(self.base, surface.level, slope, hessian, width)
        step = solve(domain, problem)
        if domain.has_whole:
            wish = Wish(step.d, step.multipliers, 0 * step.units, 0 * step.d)
            nearest = domain.encode(domain.point(self.base + step.d)) - self.base
            reach = jnp.floor(width + 0.7)
            is_near = (abs(nearest) <= reach).all(where=domain.is_whole)
            first = jnp.where(is_near, nearest, 0)
            step = whole_step(domain, problem, surface, wish, first, (-reach, reach))
        d = step.d
        expected = surface.moved(jnp.where(domain.is_whole, d, 0)).level
        real = jnp.where(domain.is_whole, 0, d)
        expected += dot(surface.slope, real)
        expected = expected.at[0].add(inner(real, dot(self.hessian, real)) / 2)
        new = self.replace(step=step)
        promise = new.merit(domain, surface.level) - new.merit(domain, expected)
        return new.replace(promise=promise)


def _bfgs(hessian: Array, d: Array, change: Array) -> Array:
    """With Powell's damping, which keeps it positive."""
    pull = dot(hessian, d)
    expected, found = inner(d, pull), inner(d, change)
    share = jnp.where(
        found < 0.2 * expected, ratio(0.8 * expected, expected - found), 1
    )
    change = share * change + (1 - share) * pull
    old = ratio(pull, jnp.sqrt(abs(expected)))
    new = ratio(change, jnp.sqrt(jnp.maximum(inner(d, change), 0)))
    updated = hessian - jnp.outer(old, old) + jnp.outer(new, new)
    is_sound = jnp.isfinite(updated).all() & (jnp.diagonal(updated) >= 0).all()
    return jnp.where(is_sound, updated, hessian)


def _resized(domain: Domain, width: Array, d: Array, quality: Array) -> Array:
    """A width that held back a good step grows, and all follow the steps down."""
    shares, is_whole = abs(d) / width, domain.is_whole
    extent = jnp.clip(shares.max(), 0.01, 1)
    following = jnp.clip(4 * extent, tuning.SHRINKAGE, 1)
    good = jnp.where((shares > 0.7) & (quality > 0.5), tuning.GROWTH, following)
    factors = jnp.where(quality > 0.1, good, tuning.SHRINKAGE * extent)
    # A step that moves whole numbers takes the blame alone, and else none.
    is_leap = (is_whole & (shares > 0)).any()
    is_blamed = (is_whole == is_leap) & ~(is_whole & (quality > 0.1))
    return width * jnp.where(is_blamed, factors, jnp.maximum(factors, 1))


def first_trust_region(u: Array, outputs: int) -> TrustRegion:
    n, zeros, one = len(u), jnp.zeros(outputs, float), jnp.ones((), float)
    step = Step(0 * u, zeros, jnp.array(False), one, zeros + 1)
    hessian = jnp.zeros((n, n), float)
    return TrustRegion(u, flat_surface(outputs, n), hessian, step, one, jnp.int32(0))
