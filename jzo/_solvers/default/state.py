"""What the default solver carries from one iteration to the next."""

from jax import Array

from jzo._core.arrays import select, xp
from jzo._core.linalg import faded_rms, ratio, safe_norm
from jzo._core.pytree import Node
from jzo._solvers.default.calibration import Calibration
from jzo._solvers.default.goal import Outputs
from jzo._solvers.default.incumbent import Incumbent
from jzo._solvers.default.methods.protocol import Method
from jzo._solvers.default.noise import Noise
from jzo._solvers.default.plan import Plan
from jzo._solvers.default.region import Region
from jzo._solvers.default.trials import Trials
from jzo._solvers.state import State

CALIBRATION, EVOLUTION, TWO_POINT, MODEL = range(4)

# Raise it whenever the fields of `Search`, or their meaning, change. A saved search of
# another version is not read: it starts again from the incumbent and the trials.
SEARCH_VERSION = 1


class Residual(Node):
    """A running mean of gradients in the user's units, which `tol` tests.

    Attributes:
        deviation: the running size of their departures from the mean.
        mass: the terms in the mean, and 0 if there are none.
    """

    gradient: Array
    deviation: Array
    mass: Array

    @property
    def error(self) -> Array:
        return ratio(self.deviation, xp.sqrt(self.mass), float("inf"))

    def update(self, gradient: Array, mass: Array) -> "Residual":
        """`gradient` counts as one of `mass` terms."""
        surprise = gradient - self.gradient
        deviation = faded_rms(
            self.deviation, safe_norm(surprise), 1 / xp.maximum(mass, 2)
        )
        new = Residual(self.gradient + surprise / mass, deviation, mass)
        return select(xp.isfinite(deviation), new, self.outdated())

    def outdated(self) -> "Residual":
        return self.replace(mass=0 * self.mass)


class Search(Node):
    """The part of the state that may change from release to release.

    Attributes:
        phase: CALIBRATION, or which method is at work.
        start: the first incumbent, to which a run returns if noise has misled it.
        origin: the point that calibration probes around.
        width: that of each variable or its logarithm.
        methods: the states of EVOLUTION, TWO_POINT and, if there is one, MODEL.
        age: the iterations of this phase.
        idle: those in a row that could not have improved the answer.
        fruitless: the iterations in a row that found no point to evaluate.
        first_trial: the id with which this search began.
    """

    version: Array
    phase: Array
    start: Incumbent
    origin: Array
    width: Array
    calibration: Calibration
    region: Region
    methods: tuple[Method, ...]
    noise: Noise
    outputs: Outputs | None
    residual: Residual
    is_gaining: Array
    age: Array
    idle: Array
    fruitless: Array
    first_trial: Array


class DefaultState(State):
    """`x` is the answer so far.

    Attributes:
        scale: each variable's width in the user's units.
        restarts: how often a search has converged.
        next_sample: the number of the first ξ that is not used up.
        trials: None where no method would read them.
    """

    scale: Array
    restarts: Array
    next_sample: Array
    incumbent: Incumbent
    trials: Trials | None
    search: Search

    @property
    def _plan(self) -> Plan:
        return self.sampler.route

    def _choices(self) -> dict[str, bool]:
        has_limits = self.search.outputs is not None
        return {"has_model": self._plan.model_pairs > 0, "has_limits": has_limits}
