"""What a model-based search carries, and how it begins."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jzo._core.linalg import safe_norm
from jzo._core.pytree import Node
from jzo._sampling import counter
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search.calibration import Calibration, single_calibration
from jzo._solvers.search.chart import Chart, chart_of
from jzo._solvers.search.incumbent import Incumbent, first_incumbent
from jzo._solvers.state import State
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.archive import Archive, empty_archive
from jzo._solvers.surrogate.average import Average
from jzo._solvers.surrogate.design import Design, first_design
from jzo._solvers.surrogate.duels import Duels, first_duels
from jzo._solvers.surrogate.kernel import Kernel, first_kernel
from jzo._solvers.surrogate.known import Known
from jzo._solvers.surrogate.region import Region, round_region


class Answer(Node):
    """A point in the user's units, F there, and its residual with that one's error."""

    point: Array
    value: Array
    residual: Array
    error: Array


class Search(Node):
    """All but `pairs`, `answer`, `incumbent` and `duels` is in search coordinates.

    Attributes:
        pairs, samples: both sides of the next pairs, and the number of each one's ξ.
        incumbent: the least value seen, which is the answer unless F `is_noisy`.
        scatter: the size of that noise where F is low, by the last model.
        age: the models fitted so far.
        idle: those in a row that have seen no gain.
        next_check: the age at which the incumbent is evaluated again, to see noise.
    """

    pairs: Array
    samples: Array
    answer: Answer
    incumbent: Incumbent
    is_noisy: Array
    scatter: Array
    archive: Archive
    design: Design
    region: Region
    kernel: Kernel
    average: Average
    duels: Duels
    age: Array
    idle: Array
    next_check: Array

    @property
    def batch(self) -> int:
        return len(self.samples)

    @property
    def reach(self) -> Array:
        """The length of a step of the region, in widths."""
        return safe_norm((self.region.steps / self.design.width[None]).ravel())

    def scale(self, chart: Chart) -> Array:
        """Each variable's width in the user's units."""
        return self.design.width * chart.coordinates.derivative(self.answer.point)

    def restarted(self, centre: Array, calibration: Calibration) -> "Search":
        """It keeps only the incumbent."""
        return self.replace(
            archive=self.archive.emptied(),
            design=first_design(calibration),
            region=round_region(centre, calibration.guess),
            kernel=first_kernel(len(centre)),
            average=Average(centre, 0 * self.average.mass),
            idle=jnp.int32(0),
        )

    def designed(self, chart: Chart, draws: Array) -> "Search":
        """With the design's next pairs."""
        pairs = self.design.pairs(self.region.centre, draws[: self.batch])
        return self.replace(pairs=chart.point(pairs))


def normal_draws(state: State, iteration: Array, count: int) -> Array:
    rows = counter.normals(state.key, iteration, 0, count, state.layout.size)
    return rows.reshape(count, -1).astype(state.point.dtype)


def first_search(
    space: ScaledSpace, state: State, batch: int, known: Known | None = None
) -> Search:
    x, chart, n = state.point, chart_of(space, state.point), state.layout.size
    archive, unknown = empty_archive(x), jnp.full((), jnp.inf, float)
    incumbent = first_incumbent(x, unknown)
    affordable = tuning.ROUNDS_SHARE * state.budget.max_evals.astype(x.dtype) / (2 * n)
    rounds = jnp.clip(affordable, 1, tuning.ROUNDS).astype(np.int32)
    if known is not None:
        archive, incumbent, count = _with_known(chart, archive, incumbent, known, state)
        rounds = jnp.where(count > 2 * n, 0, rounds)
    calibration = single_calibration(x, chart.coordinates, rounds)
    centre, zero = chart.coordinates.encode(incumbent.point), jnp.zeros((), x.dtype)
    search = Search(
        pairs=jnp.zeros((2, batch, n), x.dtype),
        samples=jnp.zeros(batch, np.int32),
        answer=Answer(x, unknown, zero, zero + jnp.inf),
        incumbent=incumbent,
        is_noisy=jnp.array(False),
        scatter=jnp.zeros_like(unknown),
        archive=archive,
        design=first_design(calibration),
        region=round_region(centre, calibration.guess),
        kernel=first_kernel(n),
        average=Average(centre, zero),
        duels=first_duels(x),
        age=jnp.int32(0),
        idle=jnp.int32(0),
        next_check=jnp.int32(0),
    ).designed(chart, normal_draws(state, state.num_iters, batch))
    # Taken as it is: a logarithm and its inverse would move it by a rounding error.
    return search.replace(pairs=search.pairs.at[0, 0].set(incumbent.point))


def _with_known(
    chart: Chart, archive: Archive, start: Incumbent, known: Known, state: State
) -> tuple[Archive, Incumbent, Array]:
    """Takes in those that lie in the set, and counts the ones with a value."""
    points, values = known.rows(state.layout), jnp.asarray(known.values, float)
    inside = jax.vmap(chart.space.project)(points)
    rounding = tuning.ROUNDING * jnp.finfo(points.dtype).eps * abs(points).max(1)
    is_inside = abs(inside - points).max(1) <= rounding
    archive = archive.beginning_with(
        chart.coordinates.encode(inside), values, is_inside
    )
    values = jnp.where(is_inside, values, jnp.inf)
    best = first_incumbent(inside[jnp.argmin(values)], values.min())
    count = jnp.isfinite(values).sum()
    return archive, optax.tree.where(count > 0, best, start), count
