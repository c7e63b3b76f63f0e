"""What the rule for `subject_to` carries from one iteration to the next."""

from jax import Array

from jzo._solvers.sqp.best import Best
from jzo._solvers.sqp.stencil import Plan
from jzo._solvers.sqp.tracking import Tracker
from jzo._solvers.sqp.trust_region import TrustRegion
from jzo._solvers.state import State


class SqpState(State):
    """`x` is the answer so far, and `centre` is where the next probes go.

    Attributes:
        scale: each variable's width in the user's units.
        guess, width: the first and the present ones, in the search's coordinates.
        is_tracking: whether it steps as under noise, which may not have shown yet.
        residual: that of the answer.
        searches: how often one without noise has ended.
        trust_region: None if the variables are too many for it.
    """

    centre: Array
    scale: Array
    guess: Array
    width: Array
    is_noisy: Array
    is_tracking: Array
    searches: Array
    residual: Array
    best: Best
    tracker: Tracker
    trust_region: TrustRegion | None

    @property
    def plan(self) -> Plan:
        return self.sampler.route
