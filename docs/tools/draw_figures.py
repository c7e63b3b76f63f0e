"""Draws the README's picture and those of docs/ideas.md into docs/figures."""

import pathlib

import matplotlib.pyplot as plt
import numpy as np

import jzo

FOLDER = pathlib.Path(__file__).parents[1] / "figures"
BLUE, ORANGE, GREY = "#1f6fb4", "#e06c00", "0.45"
STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "savefig.dpi": 130,
}


def label(ax, text, point, offset, colour="black", **options):
    place = {"textcoords": "offset points", "ha": "center", "va": "center"}
    ax.annotate(text, point, offset, color=colour, **place | options)


def arrow(ax, start, end, colour):
    style = {"arrowstyle": "-|>", "color": colour, "lw": 2, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", end, start, arrowprops=style)


def bare(ax, title):
    ax.set(title=title, xticks=[], yticks=[], aspect="equal")
    ax.spines[:].set(visible=True, color="0.8")


def valley(x, y):
    """A curved valley with a kink along its floor, and terraces on its sides."""
    height = 2 * abs(y - 0.6 * x**2) + 0.8 * abs(x - 1.2)
    return 0.5 * height + 0.5 * np.floor(height)


def overview():
    noise, rng = 0.5, np.random.default_rng(0)
    start, calls, path = np.array([-1.5, 2.6]), [], []

    def simulate(point):
        calls.append(valley(*point) + noise * rng.normal())
        return calls[-1]

    result = jzo.minimize(
        jzo.blackbox(simulate),
        start,
        key=0,
        constraint=jzo.box([-2, -1], [2, 3]),
        max_evals=2000,
        callback=lambda report: path.append((report.num_evals, *report.x)),
    )
    evals, *points = np.array([(1, *start), *path, (len(calls), *result.x)]).T

    figure, (seen, found, fall) = plt.subplots(
        1, 3, figsize=(10, 3.3), width_ratios=[1, 1, 1.3]
    )
    colours = {"cmap": "Blues", "vmin": -0.5, "vmax": 7, "origin": "lower"}
    for ax, cells, spread in (seen, 60, noise), (found, 500, 0):
        heights = valley(*np.meshgrid(*np.linspace([-2, -1], [2, 3], cells).T))
        heights += spread * rng.normal(size=heights.shape)
        ax.imshow(heights, extent=(-2, 2, -1, 3), **colours)
    bare(seen, "Your function: noise, kinks, steps")
    bare(found, "Its mean, and jzo's path")
    found.plot(*points, ".-", color=ORANGE, markersize=3)
    found.plot(*start, "o", color=ORANGE)
    found.plot(*result.x, "*", color=ORANGE, markersize=15, markeredgecolor="black")
    label(found, "start", start, (0, 11))
    label(found, "answer", result.x, (6, -26))

    numbers = np.arange(1, len(calls) + 1)
    fall.plot(numbers, calls, ".", color="0.7", markersize=2.5, label="single calls")
    fall.plot(evals, valley(*points), color=ORANGE, lw=2, label="mean at the answer")
    fall.axhline(0, color="black", lw=0.8, ls="--", label="least possible mean")
    fall.set(title="From values alone, with no settings", xlabel="evaluations")
    fall.set(xscale="log", ylim=(-2, 9.5))
    fall.legend(loc="upper right", markerscale=2)
    return figure


def smoothing():
    figure, axes = plt.subplots(1, 2, figsize=(8, 2.9))
    x = np.linspace(-2, 2, 801)
    shapes = {
        "A kink is rounded": lambda x: np.maximum(-x, 2 * x),
        "Steps get a slope": lambda x: np.floor(x + 0.5),
    }
    for ax, (title, f) in zip(axes, shapes.items(), strict=True):
        ax.plot(x, f(x), color="black", label="$f$")
        for radius, colour in (0.25, BLUE), (0.8, ORANGE):
            mean = f(x[:, None] + np.linspace(-radius, radius, 401)).mean(1)
            ax.plot(x, mean, color=colour, label=rf"$f_\eta$ with $\eta$ = {radius}")
        ax.set(title=title, xlabel="x")
    axes[0].set(xlim=(-1.2, 1.2), ylim=(-0.1, 2))
    axes[0].legend()
    return figure


def pairs():
    figure, (line, batch, frame) = plt.subplots(1, 3, figsize=(9, 3.1))
    t, ends = np.linspace(-1.6, 1.6, 201), np.array([-1, 1])
    curve = np.polynomial.Polynomial([1, 0.6, 0.25])
    line.plot(t, curve(t), color="black")
    line.plot(ends, curve(ends), "o-", color=BLUE)
    line.plot(0, curve(0), "ko")
    line.vlines(ends, 0, curve(ends), color=BLUE, ls=":")
    label(line, "F", (1.5, curve(1.5)), (-12, 4))
    line.set_xticks([-1, 0, 1], ["x − ηv", "x", "x + ηv"])
    line.set(title="A pair measures one slope", yticks=[], ylim=(0, 2.7))

    gradient = np.array([1.1, 0.6])
    grid = np.meshgrid(t, t)
    for ax, title, degrees in (
        (batch, "Two random directions", [75, 115]),
        (frame, "A frame of two directions", [75, 165]),
    ):
        angles = np.radians(degrees)
        directions = np.c_[np.cos(angles), np.sin(angles)]
        ax.contour(
            *grid, np.tensordot(gradient, grid, 1), 10, colors="0.88", linestyles="-"
        )
        ax.add_patch(plt.Circle((0, 0), 1, fill=False, color=GREY, ls=":"))
        for direction in directions:
            ax.plot(*np.outer(direction, ends), "o-", color=BLUE, lw=1)
        estimate = directions @ gradient @ directions  # n/N is 1
        arrow(ax, (0, 0), gradient, "black")
        arrow(ax, (0, 0), estimate, ORANGE)
        ax.plot(0, 0, "ko")
        label(ax, "gradient", gradient, (2, 10))
        offset = (2, 22) if ax is frame else (2, 14)
        label(ax, "estimate", estimate, offset, ORANGE)
        bare(ax, title)
    return figure


def common_random_numbers():
    def month(stock, seed):
        demand = np.random.default_rng(seed).gamma(4, 5, size=30)
        return np.maximum(stock - demand, 3 * (demand - stock)).sum()

    figure, (curves, slopes) = plt.subplots(1, 2, figsize=(8, 3))
    stocks, probes = np.linspace(18, 38, 100), (30, 32)
    for seed in range(6):
        curves.plot(stocks, [month(s, seed) for s in stocks], color="0.7", lw=1)
    cheapest, *_, dearest = sorted(range(6), key=lambda seed: month(probes[0], seed))
    for seeds, colour in ((dearest, cheapest), ORANGE), ((dearest, dearest), BLUE):
        curves.plot(probes, list(map(month, probes, seeds)), "o-", color=colour)
    curves.set(title="Six seeds, six curves", xlabel="stock", ylabel="cost of a month")

    bins = np.linspace(-100, 120, 56)
    for name, shift, colour in ("two seeds", 5000, ORANGE), ("one seed", 0, BLUE):
        rises = [month(32, seed) - month(30, seed + shift) for seed in range(2000)]
        slopes.hist(np.divide(rises, 2), bins, color=colour, alpha=0.8, label=name)
    slopes.set(title="The slopes that 2,000 pairs measure", xlabel="slope", yticks=[])
    slopes.legend()
    return figure


def main():
    plt.rcParams.update(STYLE)
    for draw in overview, smoothing, pairs, common_random_numbers:
        draw().savefig(FOLDER / f"{draw.__name__}.png")


if __name__ == "__main__":
    main()
