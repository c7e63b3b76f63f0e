"""Operations: maintenance, a reservoir and traffic lights. Scores are mean costs."""

import numpy as np

from benchmarks.jobs.job import Job
from benchmarks.jobs.operations import PEERS, planned

# of each part: its Weibull life in hours and shape, and dollars to replace and to fail
LIVES, SHAPES, PRICES, DAMAGES = np.array(
    [
        (2500, 2.0, 150, 4000),
        (7000, 3.0, 900, 9000),
        (16_000, 2.5, 2500, 30_000),
        (45_000, 3.5, 14_000, 90_000),
    ]
).T

# in each month from October, in millions of cubic metres
INFLOWS = np.array([25, 45, 80, 110, 130, 140, 100, 60, 30, 15, 10, 15])
DEMANDS = np.array([45, 30, 25, 25, 25, 35, 50, 70, 95, 110, 100, 70])

# vehicles an hour in each of four phases, in the morning, at midday and in the evening
FLOWS = np.array([[760, 130, 380, 90], [420, 110, 330, 120], [520, 240, 560, 110]])


def maintenance_cost(x, seed, stoppage=2000, hours=50_000, most_stops=100):
    """Dollars for 1,000 hours of a compressor.

    `x` has the age at which each part forces a stop, then the age beyond which it is
    replaced during any other stop.
    """
    draws = np.random.default_rng(seed).weibull(SHAPES, (most_stops + 1, len(LIVES)))
    lives = (LIVES * draws).T.tolist()
    limits, chances = np.reshape(x, (2, -1)).tolist()
    prices, damages = PRICES.tolist(), DAMAGES.tolist()
    ages, now, total = [0.0] * len(lives), 0.0, 0.0
    left = [min(life[-1], limit) for life, limit in zip(lives, limits, strict=True)]
    for _ in range(most_stops):
        run = min(left)
        now += run
        if now >= hours:
            break
        total += stoppage
        for part, life in enumerate(lives):
            ages[part] += run
            left[part] -= run
            if left[part] <= 0 or ages[part] >= chances[part]:
                has_failed = life.pop() < limits[part] and left[part] <= 0
                total += prices[part] + has_failed * damages[part]
                ages[part], left[part] = 0.0, min(life[-1], limits[part])
    return 1000 * total / min(max(now, 1), hours)


def reservoir_cost(x, seed, years=10, capacity=600, safe_release=150):
    """Thousands of dollars a year in shortages and floods.

    `x` has the storage below which supply is rationed in each month, then the storage
    above which water is let go to make room for floods.
    """
    rng = np.random.default_rng(seed)
    wetness = rng.lognormal(-0.08, 0.4, (years, 1))
    inflows = INFLOWS * wetness * rng.lognormal(-0.08, 0.4, (years, 12))
    months = np.c_[DEMANDS, np.reshape(x, (2, 12)).T].tolist() * years
    stored, total = capacity / 2, 0.0
    for inflow, month in zip(inflows.ravel().tolist(), months, strict=True):
        demand, ration_below, spill_above = month
        stored += inflow
        supply = demand * stored / ration_below if stored < ration_below else demand
        supply = min(supply, stored)
        stored -= supply
        spill = max(min(stored - spill_above, safe_release), stored - capacity, 0)
        stored -= spill
        total += 12 * (demand - supply) ** 2 + 60 * max(spill - safe_release, 0)
    return total / years


def junction_delay(greens, seed, cycles=40, clearance=4, headway=2.0):
    """Seconds a vehicle. `greens` has the seconds of each phase in each plan."""
    rng = np.random.default_rng(seed)
    greens = np.reshape(greens, FLOWS.shape)
    cycle = (greens + clearance).sum(1, keepdims=True)
    rates = FLOWS / 3600 * rng.gamma(100, 0.01, (len(FLOWS), 1))
    arrivals = rng.poisson(rates * cycle, (cycles, *FLOWS.shape))
    served = np.floor(greens / headway + rng.random(arrivals.shape))
    excess = (arrivals - served).cumsum(0)
    queues = excess - np.minimum(np.minimum.accumulate(excess), 0)
    at_red = rates * (cycle - greens) ** 2 / (2 * cycle * (1 - rates * headway))
    return (at_red + queues.mean(0)).sum() / rates.sum()


def maintenance():
    """The start replaces every part at four fifths of its life, and seldom early."""
    return planned(maintenance_cost, np.r_[0.8 * LIVES, 0.7 * LIVES], (0, np.inf))


def reservoir():
    """The start rations only when nearly dry, and keeps the same room all year."""
    return planned(reservoir_cost, [100] * 12 + [450] * 12, (0, 600))


def traffic_lights():
    """The start runs one plan all day."""
    return planned(junction_delay, [30, 15, 30, 15] * len(FLOWS), (5, 180))


JOBS = [
    Job("maintenance", maintenance, (400, 3000), PEERS),
    Job("reservoir", reservoir, (400, 4000), PEERS),
    Job("traffic-lights", traffic_lights, (400, 2000), PEERS),
]
