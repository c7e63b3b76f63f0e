"""Small black boxes drawn from a seed: a loss, a sample, a geometry and a budget.

A case is a loss of the residuals A·z − b, where z = (x − centre) / widths is about 1
in each variable at the start. A call's seed picks one entry of tables that are drawn
in advance, so the mean over all entries is the true objective.
"""

import dataclasses
import functools

import numpy as np

from benchmarks.jobs.job import Problem

COUNT = 200
LOSSES = {
    "quadratic": lambda r: (r * r).sum(-1),
    "absolute": lambda r: abs(r).sum(-1),
    "quantile": lambda r: np.maximum(0.9 * r, -0.1 * r).sum(-1),
    "hinge": lambda r: np.maximum(r, 0).sum(-1),
    "capped": lambda r: np.minimum(abs(r), 1.5).sum(-1),
    "maximum": lambda r: abs(r).max(-1),
    "step": lambda r: (abs(r) > 0.7).sum(-1),
}
SAMPLES = "none", "row", "batch", "skewed", "rare", "unshared"
ROW_OR_RARE = "row", "rare"  # they come up twice as often as the others
MULTIPLES = 20, 100, 500, 2000
# The odds of each multiple at each n. They keep the mean budget near 3,000.
ODDS = {
    2: (1, 1, 1, 1),
    5: (1, 1, 1, 0.5),
    10: (1, 1, 1, 0.3),
    30: (1, 1, 0.3, 0),
    200: (0.3, 0.15, 0, 0),
}
# The share of the variables in which the box cuts the centre off.
PLACES = {"inside": 0, "face": 0.3, "corner": 1}
# The distance to the centre in units, and the deviation of b in distances.
STARTS = {"near": (0.5, 0.6), "far": (10, 0.15)}
ENTRIES, BATCH, HAZARDS = 2003, 16, 4


@dataclasses.dataclass(frozen=True)
class Case:
    """`index` is also the seed of every run on the case."""

    seed: int
    index: int
    loss: str
    sample: str
    n: int
    multiple: int
    place: str
    start: str
    units: str
    condition: int

    @property
    def name(self):
        return f"{self.seed}/{self.index:03}/{self.loss}/{self.sample}/n{self.n}"

    @property
    def budget(self):
        return self.multiple * self.n

    @functools.cached_property
    def problem(self):
        return _problem(self, np.random.default_rng([self.seed, self.index, 1]))


def draw(seed, count=COUNT):
    """A smaller `count` gives the first of the same cases."""
    return [_case(seed, index) for index in range(count)]


def _case(seed, index):
    rng = np.random.default_rng([seed, index, 0])
    odds = np.array(list(ODDS.values()))
    row, column = divmod(rng.choice(odds.size, p=odds.ravel() / odds.sum()), 4)
    samples = SAMPLES + ROW_OR_RARE
    # A box goes with every other pair of n and budget, which halves the compiling.
    has_box = (row + column) % 2
    return Case(
        seed,
        index,
        loss=list(LOSSES)[index % len(LOSSES)],
        sample=samples[index % len(samples)],
        n=list(ODDS)[row],
        multiple=MULTIPLES[column],
        place=str(rng.choice(list(PLACES))) if has_box else "unbounded",
        start=str(rng.choice(list(STARTS))),
        units=str(rng.choice(["one", "common", "mixed"])),
        condition=int(rng.choice([1, 30, 1000])),
    )


def _loss_of_rows(case, z0, rng):
    """`value(z, entry)`, and the number of entries that it tells apart."""
    n, loss, deviation = case.n, LOSSES[case.loss], STARTS[case.start][1]
    is_table = case.sample in ("row", "batch")
    count = max(600, 12 * n) if is_table else 2 * n + 10
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    stretch = case.condition ** np.linspace(0, 0.5, n)
    matrix = rng.normal(size=(count, n)) * stretch @ rotation
    matrix /= np.sqrt(np.mean((matrix @ z0) ** 2))
    targets = deviation * rng.normal(size=count)
    if is_table:
        rows = rng.integers(count, size=(ENTRIES, BATCH))
        if case.sample == "row":  # for a maximum, a row has three pieces
            rows = np.arange(count).reshape(-1, 3 if case.loss == "maximum" else 1)

        def of_table(z, entry):
            chosen = rows[entry % len(rows)]
            return loss((matrix[chosen] @ z[..., None])[..., 0] - targets[chosen])

        return of_table, len(rows)
    if case.sample == "skewed":
        shape = ENTRIES, count
        draws = rng.lognormal(0, 1, (ENTRIES, 1)) * (targets + deviation / 2)
        if rng.random() < 0.5:
            draws = deviation * rng.standard_t(2.5, shape)
        return lambda z, entry: loss(z @ matrix.T - draws[entry % ENTRIES]), ENTRIES
    return lambda z, _: loss(z @ matrix.T - targets), 1


def _with_rare_costs(usual, z0, rng):
    """The usual sample's minimiser has a higher mean than the start."""
    count = min(len(z0), HAZARDS)
    groups = (np.arange(len(z0))[:, None] % count == np.arange(count)) * z0[:, None]
    groups /= z0 @ groups  # each group's margin is 1 at the start, and 0 at the centre
    costs = rng.random((ENTRIES, count)) < rng.choice([0.005, 0.02, 0.05])
    costs = costs * (3 * usual(z0, 0) / costs.mean() / count)

    def value(z, entry):
        shortfalls = np.maximum(0.6 - z @ groups, 0)
        return usual(z, entry) + (costs[entry % ENTRIES] * shortfalls).sum(-1)

    return value


def _with_noise(exact, z0, rng):
    noise = rng.normal(size=ENTRIES)
    noise = (noise - noise.mean()) * rng.choice([0.01, 0.1]) * exact(z0, 0)
    return lambda z, entry: exact(z, entry) + noise[entry % ENTRIES]


def _box(z0, place, rng):
    """Its corners in z."""
    beyond = -z0 * rng.uniform(0.5, 3, len(z0))
    is_cut = rng.permutation(len(z0)) < PLACES[place] * len(z0)
    ends = np.where(is_cut, 0.3 * z0, beyond), z0 * rng.uniform(1.2, 3, len(z0))
    return np.sort(ends, axis=0)


def _problem(case, rng):
    """Its `fun` also takes many points and seeds at once, along a leading axis."""
    n = case.n
    z0 = rng.choice([-1, 1], n) * rng.uniform(0.5, 1.5, n)
    value, entries = _loss_of_rows(case, z0, rng)
    if extend := {"rare": _with_rare_costs, "unshared": _with_noise}.get(case.sample):
        value, entries = extend(value, z0, rng), ENTRIES
    units, x0 = np.ones(n), np.zeros(n)
    if case.units != "one":
        units *= 10 ** rng.uniform(-2, 2, n if case.units == "mixed" else 1)
        x0 = units * rng.uniform(1, 3, n)
    widths = units * STARTS[case.start][0]
    centre, every = x0 - widths * z0, np.arange(entries)
    factor = 10 ** rng.uniform(-2, 2) / np.mean(value(z0, every))
    bounds = None
    if case.place in PLACES:
        bounds = tuple(centre + widths * _box(z0, case.place, rng))

    def fun(x, seed):
        return factor * value((x - centre) / widths, seed)

    return Problem(
        fun,
        start=lambda _: x0.copy(),
        score=lambda x: np.nan_to_num(np.mean(fun(np.asarray(x), every)), nan=np.inf),
        bounds=bounds,
        noise=case.sample if case.sample in ("none", "unshared") else "shared",
        unit=widths,
    )
