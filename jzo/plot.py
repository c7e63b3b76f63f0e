"""Plots of runs and sweeps. They need matplotlib: `pip install 'jzo[plot]'`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jzo._api.sweep.result import Sweep
from jzo._core import checks
from jzo._run.history import NUM_SLOTS
from jzo._run.result import Result

__all__ = ["convergence", "heatmap"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    pyplot = checks.optional_import("matplotlib.pyplot", "plot", "jzo.plot")
    return pyplot.subplots(layout="constrained")[1]


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _varying(sweep: Sweep) -> list[str]:
    names = dict.fromkeys(name for row in sweep.settings for name in row)
    first = sweep.settings[0]
    return [
        n for n in names if any(row.get(n) != first.get(n) for row in sweep.settings)
    ]


def _curves(runs: Any, field: str) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
    """By label, the evaluations and values with a row for each run."""
    if isinstance(runs, Sweep):
        evals, values = runs.history.num_evals, getattr(runs.history, field)
        labels = [
            ", ".join(f"{name}={_short(row.get(name))}" for name in _varying(runs))
            for row in runs.settings
        ]
        return dict(zip(labels, zip(evals, values, strict=True), strict=True))

    def stacked(results: Any, name: str) -> np.ndarray:
        results = results if isinstance(results, list | tuple) else [results]
        if not results or not all(isinstance(one, Result) for one in results):
            raise TypeError(
                f"runs must be a Result, a list of them, a dict of either or a Sweep, "
                f"but got {results!r}."
            )
        columns = [np.asarray(getattr(one.history, name)) for one in results]
        return np.concatenate([column.reshape(-1, NUM_SLOTS) for column in columns])

    labelled = runs if isinstance(runs, Mapping) else {"": runs}
    return {
        label: (stacked(results, "num_evals"), stacked(results, field))
        for label, results in labelled.items()
    }


def _crop_runaways(ax: Any, medians: list[np.ndarray], is_log: bool) -> None:
    """Keeps a curve that diverged from flattening those that fell."""
    fallen = [curve for curve in medians if len(curve) and curve[-1] < curve[0]]
    if not fallen or len(fallen) == len(medians):
        return
    shown = np.concatenate([*fallen, *(curve[:1] for curve in medians)])
    shown = shown[np.isfinite(shown) & (shown > (0 if is_log else -np.inf))]
    if len(shown) > 1 and (low := shown.min()) < (high := shown.max()):
        margin = (high - low) / 10
        ax.set_ylim((low / 3, high * 10) if is_log else (low - margin, high + margin))


def convergence(
    runs: Any, *, field: str = "value", optimum: float | None = None, ax: Any = None
) -> Any:
    """Draws the median over seeds against evaluations, in a band of their quartiles.

    The value is the mean of F over one iteration's probes, so it carries that batch's
    noise and the bias of smoothing.

    Args:
        runs: a `Result`, batched or not; a list of them; a dict of either by label; or
            a `Sweep`, which gets a line for each setting.
        field: "value", "residual", "learning_rate", "smoothing" or "batch_size".
        optimum: f*, to draw value − f* on a logarithmic axis.
        ax: the matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import matplotlib.figure, jzo
        >>> runs = [jzo.minimize(abs, 5.0, key=key, max_evals=40) for key in range(3)]
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> jzo.plot.convergence({"auto": runs}, optimum=0, ax=ax).get_ylabel()
        'value − optimum'
    """
    fields = "value", "residual", "learning_rate", "smoothing", "batch_size"
    curves = _curves(runs, checks.choice("field", field, fields))
    ax, is_gap = _axes(ax), field == "value" and optimum is not None
    medians = []
    for label, (evals, values) in curves.items():
        grid = np.unique(evals[evals > 0])
        # Each run holds its latest value, and counts as the worst once it has none.
        rows = [
            value[np.maximum(np.searchsorted(done, grid, "right") - 1, 0)]
            for done, value in zip(evals, values, strict=True)
        ]
        table = np.where(np.isnan(rows), np.inf, rows) - (optimum if is_gap else 0)
        low, middle, high = np.quantile(table, [0.25, 0.5, 0.75], 0, method="nearest")
        (line,) = ax.plot(grid, middle, label=str(label))
        medians.append(middle)
        if len(rows) > 1:
            ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="evaluations", xscale="log")
    ax.set_ylabel("value − optimum" if is_gap else field.replace("_", " "))
    if is_gap or field != "value":
        ax.set_yscale("log")
    if field == "value":
        _crop_runaways(ax, medians, is_gap)
    if any(map(str, curves)):
        ax.legend()
    return ax


def heatmap(
    sweep: Sweep,
    x: str | None = None,
    y: str | None = None,
    *,
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Draws the mean final value of a sweep over two of its settings.

    A cell shows the best mean over any other settings. It is grey and marked × if each
    of them had a failed run. The best setting is marked with a star.

    Args:
        sweep: a `jzo.Sweep`.
        x, y: the names of two settings. By default, the first two that vary.
        optimum: f*, to colour by mean − f* on a logarithmic scale.
        ax: the matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import matplotlib.figure, jzo
        >>> grid = {"learning_rate": [0.01, 0.1], "smoothing": [0.1, 1.0]}
        >>> runs = jzo.sweep(
        ...     abs, 1.0, solver=jzo.baselines.gfm, settings=grid, seeds=2, max_iters=9
        ... )
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> jzo.plot.heatmap(runs, ax=ax).get_xlabel()
        'learning_rate'
    """
    if not isinstance(sweep, Sweep):
        raise TypeError(f"heatmap needs the result of jzo.sweep, but got {sweep!r}.")
    known = list(dict.fromkeys([*_varying(sweep), *sweep.settings[0]]))
    others = iter([name for name in known if name not in (x, y)] + known)
    names = [name or next(others, "") for name in (x, y)]
    columns, rows = (
        [_short(row.get(checks.choice(axis, name, known))) for row in sweep.settings]
        for axis, name in zip("xy", names, strict=True)
    )
    across, up = list(dict.fromkeys(columns)), list(dict.fromkeys(rows))
    cells = np.array([list(map(up.index, rows)), list(map(across.index, columns))])
    means = np.where(sweep.success.all(1), sweep.mean - (optimum or 0), np.nan)
    table = np.full((len(up), len(across)), np.nan)
    np.fmin.at(table, tuple(cells), means)

    ax, is_log = _axes(ax), optimum is not None and (table > 0).any()
    if is_log:  # noise can put a mean below the optimum
        table = np.maximum(table, table[table > 0].min())
    ax.set_facecolor("0.85")
    norm = "log" if is_log else None
    image = ax.imshow(table, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    label = "mean value" if optimum is None else "mean value − optimum"
    ax.figure.colorbar(image, ax=ax, label=label)
    failed = cells[:, np.isnan(table[tuple(cells)])]
    ax.plot(failed[1], failed[0], "kx")
    if sweep.success.any():
        row, column = cells[:, sweep.best_index]
        ax.plot(column, row, "*", color="white", markeredgecolor="black", markersize=14)
    ax.set_xticks(range(len(across)), across)
    ax.set_yticks(range(len(up)), up)
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax
