"""The geometry that an update rule works in: a flat vector, a scale and a set."""

from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import norm, ratio
from jzo._core.pytree import AnyArray, Node, Numeric, static
from jzo._sets import lattice
from jzo._sets.base import ConvexSet
from jzo._sets.limits import Limits


class ScaledSpace(Node):
    """Points are in the user's units; steps and gradients are in units of `scale`.

    Attributes:
        is_whole: marks the variables of `integer=`, if there are any.
        limits: the set of `subject_to=`, if there is one.
        num_residuals: those of `least_squares`, which come first among the outputs.
    """

    region: ConvexSet | None
    scale: Array | None
    keep_feasible: bool = static(default=False)
    is_even: bool = static(default=True)  # each leaf has one scale
    is_whole: AnyArray | None = None
    limits: Limits | None = None
    num_residuals: int = static(default=0)

    @property
    def keeps_low_rank(self) -> bool:
        """Whether a probe along a direction of low rank is a change of low rank."""
        return self.is_even and not self.keep_feasible and self.is_whole is None

    def project(self, x: Array) -> Array:
        """The nearest point of the set, with distances in units of `scale`."""
        if self.region is None:
            return x
        uniform = self.scale is None or xp.ndim(self.scale) == 0
        return self.region.projection(None if uniform else self.scale)(x)

    def rounded(self, x: Array) -> Array:
        """A point of the set, with whole numbers where they are wanted."""
        if self.is_whole is None:
            return x
        return lattice.rounded(self.region, self.is_whole, x)

    def holds_rounded(self, x: Array) -> Array:
        """Whether a `rounded` point is in the set, as it is but for odd equations."""
        if self.is_whole is None or self.region is None:
            return xp.array(True)
        return lattice.is_inside(self.region, x)

    def allowed(self, x: Array) -> Array:
        """A point near any x that a run may return."""
        return self.rounded(self.project(x))

    def move(self, x: Array, step: Array) -> Array:
        """x + scale·step, which may be outside the set."""
        return x + (step if self.scale is None else self.scale * step)

    def between(self, start: Array, end: Array) -> Array:
        """The step that moves `start` to `end`."""
        return end - start if self.scale is None else (end - start) / self.scale

    def residual(self, x: Array, gradient: Array, rate: Numeric) -> tuple[Array, Array]:
        """Π[x − γg], and the residual G = (x − Π[x − γg])/γ."""
        trial = self.move(x, -rate * gradient)
        if self.region is None:
            return trial, gradient
        projected = self.project(trial)
        # Written so that a step too small to change x does not look stationary.
        return projected, gradient + ratio(self.between(projected, trial), rate)

    def descend(self, x: Array, gradient: Array, rate: Numeric) -> tuple[Array, Array]:
        """Π[x − γg] and ‖G‖."""
        projected, residual = self.residual(x, gradient, rate)
        return projected, norm(residual)
