"""What the controller and a method say to each other.

A method moves a `Region`. It knows nothing of tests for noise, the incumbent or
restarts, and it works in the coordinates of the search, in which all widths are 1.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

from jax import Array

from jzo._core.arrays import xp
from jzo._core.pytree import Node, Numeric
from jzo._sampling.low_rank import Factors
from jzo._solvers.default.chart import Chart
from jzo._solvers.default.goal import Goal, Outputs
from jzo._solvers.default.plan import Plan
from jzo._solvers.default.region import Frame, Region
from jzo._solvers.default.trials import Trials


class Context(NamedTuple):
    """What the controller knows.

    Attributes:
        normals: gives this many rows of standard normals, for the method's own use.
        unshared: the deviation of the noise that a shared sample does not cancel.
        is_gaining: whether the search is getting ahead of the incumbent.
        progress: the share of the budget that is used.
        first_trial: the id with which the present search began.
    """

    plan: Plan
    chart: Chart
    goal: Goal
    frame: Frame
    normals: Callable[[int], Array]
    is_noisy: Array
    unshared: Array
    is_gaining: Array
    progress: Array
    trials: Trials | None
    first_trial: Array
    outputs: Outputs | None


class Proposal(Node):
    """Pairs to evaluate.

    Attributes:
        pairs: both sides of each, or offsets of low rank from the region's centre.
        samples: for each pair, which of the next unused samples it gets.
        used: how many of those are then used up.
    """

    pairs: Array | Factors
    samples: Array
    used: Array


class Values(NamedTuple):
    """The goal's merit at a method's pairs. A failure is ∞.

    Attributes:
        centre: the merit at the region's centre.
        has_centre: for each pair, whether that is known and shared its sample.
    """

    plus: Array
    minus: Array
    centre: Array
    has_centre: Array


class Step(NamedTuple):
    """`gradient` is an estimate at the old centre, which the test of `tol` uses."""

    method: "Method"
    region: Region
    gradient: Array
    outputs: Outputs | None


class Method(Node):
    """A subclass is a method's state. Its answer is the region's `candidate`."""

    is_done: Array

    @classmethod
    def init(cls, plan: Plan, goal: Goal, region: Region) -> Self:
        raise NotImplementedError

    def size(self, plan: Plan) -> tuple[Numeric, Numeric]:
        """The points of the next proposal, and the samples that each is a mean of."""
        return 2 * plan.pairs, 1

    def ask(self, context: Context, region: Region) -> Proposal:
        raise NotImplementedError

    def tell(self, context: Context, region: Region, values: Values) -> Step:
        raise NotImplementedError


def mirrored(context: Context, region: Region) -> Array | Factors:
    """The pairs centre ± reach·direction."""
    directions = context.frame.directions
    if isinstance(directions, Factors):
        gains = [region.reach] * len(directions.shapes)
        return directions.scaled(gains, region.centre.dtype)
    offsets = region.reach * directions
    return xp.stack([region.centre + offsets, region.centre - offsets])
