"""The rule that `auto` hands a problem with `subject_to` to."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.layout import Layout
from jzo._core.linalg import dot, power_of_two_below
from jzo._core.pytree import Node, static
from jzo._estimator.oracle import Oracle
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.search.calibration import first_calibration
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.best import first_best
from jzo._solvers.sqp.domain import domain_of
from jzo._solvers.sqp.state import SqpState
from jzo._solvers.sqp.stencil import Plan
from jzo._solvers.sqp.step import advanced
from jzo._solvers.sqp.tracking import first_tracker
from jzo._solvers.sqp.trust_region import first_trust_region
from jzo._solvers.state import Info, State, common_fields


class Outputs(Node):
    """What a run itself has learnt of the outputs at its answer.

    Attributes:
        mean, error: its estimate, and the standard error of that.
        deviation: that of one evaluation.
        tolerance: a miss of a limit that is no fault, even without noise.
    """

    mean: Array
    error: Array
    deviation: Array
    tolerance: Array


class Sqp(Solver):
    keeps_feasible = values_new_point = True
    chunk_size: int | None = static()
    batch_size: int | None = static()

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        n = layout.size
        sweeps = evals / (2 * n + 2)
        on_axes = n <= tuning.LARGEST_AXES and (sweeps >= tuning.FEWEST_SWEEPS or n < 3)
        signs = min(max(evals / (3 * tuning.FEWEST_ITERS), 2), tuning.MOST_SIGNS)
        frame = n if on_axes else int(signs)
        planned = min(iters, tuning.WANTED_ITERS)
        frames = evals / (3 * frame * max(planned, 1)) if evals < np.inf else 1
        frames = power_of_two_below(min(frames, tuning.MOST_FRAMES))
        chunk = frame + 1
        if self.batch_size is not None:
            frames, chunk = -(-self.batch_size // frame), max(self.batch_size, chunk)
        plan = Plan(on_axes, frame, frames, max(frames * frame, 2))
        chunk = min(self.chunk_size or chunk, chunk)
        sampler = Sampler("sign_flip", True, chunk, plan.most, route=plan)
        return sampler, min(evals, 2 * plan.most * iters)

    def start(self, space: ScaledSpace, state: State) -> SqpState:
        x, plan = state.point, state.sampler.route
        domain = domain_of(space, x)
        coordinates, plenty = domain.chart.coordinates, jnp.full((), 1e6, x.dtype)
        guess = first_calibration(state.layout, x, coordinates, plenty, 1).guess
        # Wide bounds are often loose ones, and a long step may leave all slopes behind.
        unbounded = coordinates.replace(ranges=jnp.full_like(x, jnp.inf))
        own = first_calibration(state.layout, x, unbounded, plenty, 1).guess
        guess = jnp.where(x == 0, guess, jnp.minimum(guess, own))
        u, outputs = domain.encode(x), domain.limits.size
        is_small = len(x) <= tuning.LARGEST_AXES
        is_tracking = domain.limits.is_seeded or not plan.on_axes
        batch = jnp.int32(plan.usual if is_tracking else plan.fewest)
        return SqpState(
            **common_fields(state) | {"batch_size": batch},
            centre=x,
            scale=guess * coordinates.derivative(x),
            guess=guess.astype(float),
            width=guess.astype(float),
            is_noisy=jnp.array(False),
            is_tracking=jnp.array(is_tracking),
            residual=jnp.zeros((), float),
            searches=jnp.int32(0),
            best=first_best(x, outputs),
            tracker=first_tracker(u, outputs),
            trust_region=first_trust_region(u, outputs) if is_small else None,
        )

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: SqpState
    ) -> tuple[State, Info]:
        return advanced(oracle, domain_of(space, state.point), state)

    def outputs(self, space: ScaledSpace, state: SqpState) -> Outputs:
        tracker, best = state.tracker, state.best
        d = domain_of(space, state.point).encode(state.point) - tracker.anchor
        tracked = tracker.surface.level + dot(tracker.surface.slope, d)
        error = jnp.hypot(tracker.error, tracker.doubt(d))
        noisy = jnp.asarray(state.is_noisy, float)
        return Outputs(
            jnp.where(state.is_noisy, tracked, best.row)[1:],
            noisy * error[1:],
            noisy * tracker.deviation[1:],
            best.tolerance,
        )

    def has_steady_value(self, state: SqpState) -> Array:
        """Whether only the outputs are noisy, as with a cost that is known."""
        deviation = state.tracker.deviation
        return (deviation[0] == 0) & (deviation[1:] > 0).any()

    def _reserve(self, total: int) -> int:
        short = min(total // tuning.FINAL_SHARE, tuning.MOST_FINAL)
        return max(short, total // tuning.LEAST_FINAL_SHARE)

    def _under_limits(self) -> Solver:
        return self

    def geometry(self, space: ScaledSpace, state: SqpState) -> ScaledSpace:
        return space.replace(scale=state.scale)

    def has_seen_noise(self, state: SqpState) -> Array:
        return state.is_noisy

    def identity(self) -> str:
        return "auto under subject_to"
