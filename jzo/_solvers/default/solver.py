"""The default solver as a `Solver`, and its two factories."""

from typing import Any

import numpy as np
from jax import Array

from jzo._core import checks
from jzo._core.arrays import like_numpy, typed_like, xp
from jzo._core.layout import Layout
from jzo._core.pytree import static
from jzo._estimator.oracle import Oracle
from jzo._sampling.directions import Directions
from jzo._sampling.sampler import Sampler, checked_sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default import controller, resuming, succession
from jzo._solvers.default.chart import chart_of
from jzo._solvers.default.goal import TOLERANCE, goal_of
from jzo._solvers.default.incumbent import first_incumbent
from jzo._solvers.default.known import Known, read_known, with_known
from jzo._solvers.default.plan import (
    LARGEST_MODEL_BATCH,
    largest_model,
    make_plan,
    suits_low_rank,
    window_size,
)
from jzo._solvers.default.request import Request, cost_of, request_of
from jzo._solvers.default.state import MODEL, DefaultState
from jzo._solvers.default.trials import no_trials
from jzo._solvers.interface import OwnOutputs, Solver, check_solver
from jzo._solvers.saved import Restored, Saved
from jzo._solvers.state import Info, State, common_fields

_MOST_FRUITLESS = 40  # iterations in a row with no new point, after which a run ends


class Auto(Solver):
    name = "auto"
    keeps_feasible = keeps_start = values_new_point = _asks_and_tells = True
    _is_model_only = False
    known: Known | None = None
    batch_size: int | None = static(default=None)
    chunk_size: int | None = static(default=None)

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        if self._is_model_only and layout.size > largest_model(space):
            raise ValueError(
                f"surrogate models at most {largest_model(space)} variables, but x0 "
                f"has {layout.size:,}. Use jzo.auto(), or hold some still with frozen=."
            )
        has_model = (
            True
            if self.known is not None and layout.size <= largest_model(space)
            else None
        )
        plan = make_plan(
            space, layout, evals, iters, self.batch_size, self._is_model_only, has_model
        )
        kind = "low_rank" if suits_low_rank(space, layout) else "sign_flip"
        sampler = Sampler(kind, True, self.chunk_size, plan.pairs, route=plan)
        return sampler, min(evals, 2 * (plan.capacity + 1) * iters)

    def start(self, space: ScaledSpace, state: State) -> DefaultState:
        with like_numpy():
            x, plan, columns = state.point, state.sampler.route, goal_of(space).columns
            zero, trials = xp.zeros((), np.int32), None
            if plan.has_trials:
                trials = no_trials(
                    x, columns, window_size(len(x)), space.is_whole is not None
                )
            unknown = xp.where(xp.arange(columns) == 0, np.inf, 0).astype(float)
            new = DefaultState(
                **common_fields(state),
                scale=x,
                restarts=zero,
                next_sample=zero,
                incumbent=first_incumbent(x, unknown),
                trials=trials,
                search=None,  # type: ignore[arg-type]
            )
            if self.known is not None:
                new = with_known(space, new, self.known)
            return self._search_anew(space, new)

    def _search_anew(self, space: ScaledSpace, state: DefaultState) -> DefaultState:
        """With a search that begins at the incumbent, and reads the trials."""
        with like_numpy():
            search = succession.first_search(space, state)
            scale = chart_of(space, state.point, search.width).derivative(state.point)
            new = state.replace(search=search, scale=scale.astype(state.point.dtype))
            pairs = search.calibration.count(state._plan)
            new = new.replace(batch_size=xp.asarray(pairs, np.int32))
            return typed_like(new, new)

    def _restored(
        self, space: ScaledSpace, fresh: DefaultState, saved: Saved
    ) -> Restored:
        return resuming.restored(self, space, fresh, saved)

    def cost(self, state: DefaultState) -> Array:
        with like_numpy():
            return cost_of(state)

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: DefaultState
    ) -> tuple[State, Info]:
        with like_numpy():
            state = controller.follow(space, state)
        request = self._ask(space, state, oracle.directions())
        if request.offsets is None:
            is_whole = not state._plan.has_trials
            asked = (
                request.points,
                request.samples,
                None if is_whole else request.is_wanted,
            )
            replicas = request.replicas if state._plan.replicas > 1 else None
            rows = oracle._mean_rows(*asked, replicas, state._plan.model_pairs)
        else:
            check = oracle.pairs(request.points[0], request.points[1], 1)
            probes = oracle.mirrored(request.centre, request.offsets)
            rows = xp.concatenate([xp.stack(check), xp.stack(probes)], 1)[..., None]
        return self._tell(space, state, request, rows)

    def _ask(
        self, space: ScaledSpace, state: DefaultState, drawn: Directions
    ) -> Request:
        with like_numpy():
            return request_of(space, state, drawn)

    def _tell(
        self, space: ScaledSpace, state: DefaultState, request: Request, rows: Array
    ) -> tuple[State, Info]:
        with like_numpy():
            return controller.tell(space, state, request, rows)

    def geometry(self, space: ScaledSpace, state: DefaultState) -> ScaledSpace:
        return space.replace(scale=state.scale)

    def has_seen_noise(self, state: DefaultState) -> Array:
        return state.search.noise.is_seen

    def _pairs_behind(self, state: DefaultState, info: Info) -> Array:
        search = state.search
        is_exact = (search.phase == MODEL) & ~search.noise.is_seen
        return xp.where(
            is_exact, np.int32(window_size(state.layout.size)), info.batch_size
        )

    def _has_tried_everything(self, state: DefaultState) -> Array:
        return state.search.fruitless >= _MOST_FRUITLESS

    def _outputs(self, state: DefaultState) -> OwnOutputs | None:
        if (known := state.search.outputs) is None:
            return None
        return OwnOutputs(known.mean[1:], known.error[1:], TOLERANCE * known.unit[1:])

    def _for_outputs(self) -> Solver:
        return self

    def arguments(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("batch_size", "chunk_size", "known")
        }


class Surrogate(Auto):
    name = "surrogate"
    _is_model_only = True

    def identity(self) -> str:
        return f"surrogate(batch_size={self.batch_size or 1})"


def auto(batch_size: int | None = None, *, chunk_size: int | None = None) -> Solver:
    """The default solver, which needs no settings.

    It measures a width for each variable, and then uses up to three methods in turn.
    With few variables it begins as `jzo.surrogate`, with a model of its evaluations.
    It goes on with an evolution strategy, which ranks mirrored probes under one ξ and
    learns a metric A. When noise has stalled that, it descends along the paper's
    two-point estimate, with a sample for each pair:

        g = Σ_j (F(x + ηAv_j, ξ_j) − F(x − ηAv_j, ξ_j)) v_j
        x⁺ = x − R·Ag / √Σ‖g‖²

    R is the distance travelled so far. So it minimises the mean of F, however
    skewed. `result.history` reports the steps and η in units of `result.state.scale`.

    Args:
        batch_size: N, the pairs in an iteration, which costs up to 2N + 2 evaluations.
            By default it is at most 16, and for the model it is n/8. Raise it to fill
            many workers or an accelerator.
        chunk_size: the most pairs to evaluate in one `vmap`, to save memory.

    Examples:
        >>> import jax.numpy as jnp, jzo
        >>> fun = lambda x: abs(x[0] - 3000) + 100 * abs(x[1] + 1)
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=jzo.auto(), max_evals=5000)
        >>> print(result.x.round(1).tolist())
        [3000.0, -1.0]
    """
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    chunk_size = checked_sampler("sign_flip", False, chunk_size).chunk_size
    return Auto(None, batch_size, chunk_size)


def surrogate(batch_size: int | None = None, known: Any = None) -> Solver:
    """A solver for dear objectives, which models the evaluations made so far.

    It fits a Gaussian process m to the value, the residuals and the limited outputs of
    the points near its best one. It then evaluates F at the model's best point within a
    trust radius Δ, and where the model is low or unsure:

        x⁺ = argmin m(x) over ‖x − x_k‖ ≤ Δ,    x⁺⁺ = argmin m(x) − κ·s(x)

    The model learns the noise, how much of it points with one ξ share, and where F
    fails. It takes up to 40 variables, or 100 with residuals or limits, and a few
    milliseconds for each evaluation. `jzo.auto` uses it by itself where it helps.

    Args:
        batch_size: the pairs of points in an iteration, at most 64. By default it is
            n/8, and at least 1. Set it to half the number of workers.
        known: evaluations from before the run, as in `jzo.minimize`.

    Examples:
        >>> import jzo
        >>> fun = jzo.blackbox(lambda x: (x[0] - 300) ** 2 + (1000 * x[1] - x[0]) ** 2)
        >>> solver = jzo.surrogate(known=([[250, 0.2]], [5000.0]))
        >>> result = jzo.minimize(fun, [200, 0.1], key=0, solver=solver, max_evals=100)
        >>> print(f"{result.x[0]:.0f} {result.x[1]:.2f}")
        300 0.30
    """
    batch = None if batch_size is None else checks.count("batch_size", batch_size)
    if batch is not None and batch > LARGEST_MODEL_BATCH:
        raise ValueError(
            f"surrogate's batch_size must be at most {LARGEST_MODEL_BATCH}, but got "
            f"{batch}. For larger batches, use jzo.auto(batch_size={batch})."
        )
    return Surrogate(None if known is None else read_known(known), batch)


def solver_or_default(solver: Any) -> Solver:
    return auto() if solver is None else check_solver(solver)
