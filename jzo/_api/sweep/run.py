"""Settings times seeds as one `vmap`, split over devices and cut to fit in memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jzo._api.sweep.grid import Group, groups_of, listed_seeds, listed_settings
from jzo._api.sweep.result import Sweep
from jzo._compile.cache import Options, bytes_needed, compiled
from jzo._compile.memory import device_bytes
from jzo._compile.staged import is_under_jit
from jzo._core import checks
from jzo._core.front_end import front_end
from jzo._core.placement import replicated, unplaced
from jzo._core.pytree import Opaque, PyTree, Scalar, is_traced
from jzo._core.start import Start
from jzo._estimator.traced import Objective
from jzo._objective.evaluation import staged, with_traced_outputs
from jzo._objective.problem import Problem, outputs_of, require_traceable, start_of
from jzo._run.driver import Driver
from jzo._run.loop import CompiledEngine
from jzo._run.preparation import prepare, read_budget
from jzo._sampling.counter import key_words
from jzo._solvers.held import warn_of_held_integers
from jzo._solvers.interface import Solver, check_solver, suited
from jzo._solvers.settings import with_staged_schedules

_FIELDS = (
    "_point",
    "fun",
    "fun_stderr",
    "_status",
    "num_iters",
    "num_evals",
    "history",
    "initial_fun",
    "_aux",
    "_aux_stderr",
)

_ROW = "runs with one key"
_UNDER_A_TRANSFORMATION = "sweep cannot be used under jit or vmap: it compiles itself."


def _piece(plan: Opaque, shared: tuple, lanes: tuple) -> tuple:
    """`lanes` holds the leaves in which the solvers differ, and each run's key.

    They come in rows of runs with one key, which share their random numbers.
    """
    layout, outline, limits, mesh = plan.value

    def one(shared: tuple, lane: tuple) -> tuple:
        (problem, point, fixed, tol, same), (varied, key) = shared, lane
        solver, x0 = outline.solver(same | varied), Start(layout, point, fixed)
        config, run = prepare(problem, solver, x0, key, limits[0], limits[1], tol)
        engine = CompiledEngine(config, problem, lockstep=_ROW)
        result = Driver(engine, run, limits).finish()
        return tuple(getattr(result, name) for name in _FIELDS)

    def row(shared: tuple, lanes: tuple) -> tuple:
        varied, keys = lanes
        along = jax.vmap(one, (None, (0, None)), axis_name=_ROW, axis_size=len(keys))
        return along(shared, (varied, keys[0]))

    many = jax.vmap(row, (None, 0))
    if mesh.size > 1:
        split = PartitionSpec("runs")
        many = jax.shard_map(
            many,
            mesh=mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    return many(shared, lanes)


def _options(plan: Opaque, shared: tuple, lanes: tuple) -> Options:
    problem, _, fixed, *_ = shared
    return Objective(problem, fixed, plan.value[0]).options()


def _spare_bytes(devices: Sequence[Any]) -> float:
    """Half of what one device has. CPU devices share the machine's memory."""
    total = device_bytes(devices[0])
    if devices[0].platform == "cpu":
        return total / 4 / len(devices)
    return (total - (devices[0].memory_stats() or {}).get("bytes_in_use", 0)) / 2


def _in_pieces(
    common: tuple,
    group: Group,
    seeds: list[int],
    devices: Sequence[Any],
    piece_size: int | None,
) -> tuple:
    """The fields of a group's runs, with the axes (setting, seed) in front."""
    settings, width = len(group.indices), len(devices)
    total, keys = settings * len(seeds), np.array(list(map(key_words, seeds)))

    def evened(size: float) -> int:
        """The least size that needs no more pieces, in whole rows of devices."""
        pieces = -(-total // (max(int(size) // width, 1) * width))
        return -(-total // (pieces * width)) * width

    def piece_at(start: int, size: int) -> tuple:
        runs = np.minimum(np.arange(start, start + size), total - 1)
        rows = runs.reshape(-1, math.gcd(settings, size // width))
        seed, setting = np.divmod(rows, settings)
        varied = {at: column[setting] for at, column in group.varied.items()}
        return *common, (varied, keys[seed])

    def joined(*pieces: np.ndarray) -> np.ndarray:
        rows = np.concatenate(pieces)
        runs = rows.reshape(math.prod(rows.shape[:2]), *rows.shape[2:])[:total]
        return runs.reshape(len(seeds), settings, *runs.shape[1:]).swapaxes(0, 1)

    size = evened(piece_size or total + width)
    if piece_size is None:
        needed = bytes_needed(_piece, _options, *piece_at(0, size))
        size = evened(size * min(_spare_bytes(devices) / max(needed, 1), 1))
    run = compiled(_piece, _options)
    parts = [jax.device_get(run(*piece_at(i, size))) for i in range(0, total, size)]
    return jax.tree.map(joined, *parts)


@front_end
def sweep(
    fun: Callable,
    x0: PyTree,
    *,
    solver: Callable[..., Solver],
    settings: Any,
    seeds: int | Sequence[int],
    max_evals: float | None = None,
    max_iters: float | None = None,
    sample: Callable[[Array], PyTree] | None = None,
    data: PyTree = None,
    args: tuple = (),
    constraint: Any = None,
    keep_feasible: bool | None = None,
    scale: PyTree = None,
    frozen: Any = None,
    integer: Any = None,
    has_aux: bool = False,
    subject_to: Any = None,
    tol: Scalar | None = None,
    devices: Sequence[Any] | None = None,
    piece_size: int | None = None,
) -> Sweep:
    """Runs every setting with every seed, as one compiled `vmap` over the devices.

    Run (i, j) is `minimize(fun, x0, key=seeds[j], solver=solver(**settings[i]))`, up to
    rounding. A run that fails is marked, and changes no other.

    Args:
        solver: a function from a setting's values to a solver, such as `jzo.vrg_zo`.
        settings: a dict of lists, for all their combinations, or a list of dicts.
            Settings that differ only in floats share one program. Each combination of
            other values, such as batch sizes or kinds of direction, runs on its own.
        seeds: how many, or a list of ints. Every setting gets the same ones.
        devices: those to share the runs among. By default, all of this process's.
        piece_size: the most runs at a time. By default, as many as fit in memory.
        fun, x0, max_evals and the rest: as in `minimize`. The budget is for each run.
            There is no `known`.

    Returns:
        A `jzo.Sweep`.

    Examples:
        >>> import jax, jax.numpy as jnp, jzo
        >>> def fun(x, key):
        ...     return jnp.sum((x - jax.random.normal(key, x.shape) / 10) ** 2)
        >>> grid = {"learning_rate": [1e-3, 0.1, 5], "smoothing": 0.1, "batch_size": 8}
        >>> runs = jzo.sweep(
        ...     fun, jnp.ones(3), solver=jzo.vrg_zo, settings=grid, seeds=4,
        ...     max_evals=2000,
        ... )
        >>> runs.best["learning_rate"], runs.fun.shape
        (0.1, (3, 4))
    """
    require_traceable(fun, "sweep")
    problem = Problem(
        fun,
        sample=sample,
        data=data,
        args=args,
        constraint=constraint,
        keep_feasible=keep_feasible,
        scale=scale,
        frozen=frozen,
        integer=integer,
        has_aux=has_aux,
        subject_to=subject_to,
    )
    if not callable(solver):
        raise TypeError(
            f"solver must be a function that makes a solver from each setting, such as "
            f"jzo.vrg_zo itself, but got {solver!r}."
        )
    rows, seeds = listed_settings(settings), listed_seeds(seeds)
    limits = read_budget(max_evals, max_iters)
    if is_under_jit() or is_traced((problem, x0, rows)):
        raise TypeError(_UNDER_A_TRANSFORMATION)
    piece_size = None if piece_size is None else checks.count("piece_size", piece_size)
    devices = list(jax.local_devices() if devices is None else devices)
    mesh = Mesh(np.array(devices), ("runs",))

    # A sweep has a mesh of its own, and is too large to run uncompiled.
    with jax.set_mesh(None), jax.disable_jit(False):
        problem, x0 = unplaced((problem, x0))
        solvers = [suited(check_solver(solver(**row)), problem) for row in rows]
        solvers = list(map(with_staged_schedules, solvers))
        layout, point, fixed = start_of(problem, x0)
        problem = with_traced_outputs(problem, layout, fixed)
        # Errors that need values, not tracers, come before any compiling of the sweep.
        prepare(problem, solvers[0], x0, 0, *limits, tol)
        warn_of_held_integers(problem, layout, point, fixed)
        problem = staged(problem, layout, fixed)
        if is_traced((problem, solvers)):
            raise TypeError(_UNDER_A_TRANSFORMATION)
        common = replicated((problem, point, fixed, tol), mesh)
        groups = groups_of(rows, solvers)
        parts = [
            _in_pieces(
                (
                    Opaque((layout, group.outline, limits, mesh)),
                    (*common, replicated(group.shared, mesh)),
                ),
                group,
                seeds,
                devices,
                piece_size,
            )
            for group in groups
        ]
    order = np.argsort([index for group in groups for index in group.indices])
    points, *fields = jax.tree.map(lambda *part: np.concatenate(part)[order], *parts)
    if (outputs := outputs_of(problem)) is not None:
        fields[-2:] = (outputs.unflatten(flat, ()) for flat in fields[-2:])
    return Sweep(rows, seeds, layout.unflatten(points, fixed), *fields)
