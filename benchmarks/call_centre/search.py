"""A long search for the call centre's cheapest plan, on days that all plans share.

From the square-root staffing rule it moves to cheaper neighbours until none meets the
service level. So the plan is a local optimum, among hundreds of neighbours.
"""

import itertools

import numpy as np

from benchmarks import timing
from benchmarks.call_centre.simulator import (
    BOUNDS,
    CALLS,
    HANDLING,
    PERIOD,
    SERVICE_LEVEL,
    START,
    WAGES,
    day,
    on_duty,
)
from benchmarks.jobs.job import FIRST_SCORING_SEED

RACE_DAYS = 12, 30, 80, 200, 600, 2000, 6000
DOUBT = 2.5  # a plan leaves the race when it is this many standard errors short
CHECKING_DAYS = 10_000
# Every change of at most one agent in each shift and in each period, if it saves.
MOVES = [
    np.array(move)
    for move in itertools.product((-1, 0, 1), repeat=len(START))
    if WAGES @ move < 0 and abs(on_duty(move)).max() == 1
]


def services(plan, seeds):
    return np.array([day(plan, seed)[1]["service"] for seed in seeds])


def is_in_bounds(plan):
    return BOUNDS[0] <= plan.min() and plan.max() <= BOUNDS[1]


def square_root_plan():
    """The textbook plan: each period's load, and enough times its root to spare."""
    load = CALLS * HANDLING / PERIOD
    cover = np.transpose([on_duty(shift) for shift in np.eye(len(START))])
    for safety in itertools.count(1.5, 0.05):
        staff, *_ = np.linalg.lstsq(cover, load + safety * np.sqrt(load))
        plan = np.round(staff).astype(int)
        if services(plan, range(500)).mean() >= SERVICE_LEVEL + 0.005:
            return plan


def race(plan, rival):
    """The plan's service on every day of the race, or None if it falls short.

    `rival` has those of a similar plan, whose differences from it are far less noisy.
    """
    own = np.empty(0)
    for days in RACE_DAYS:
        own = np.append(own, services(plan, range(len(own), days)))
        gains = own - rival[:days]
        error = gains.std(ddof=1) / np.sqrt(days)
        if rival.mean() + gains.mean() + DOUBT * error < SERVICE_LEVEL:
            return None
    return own if own.mean() >= SERVICE_LEVEL else None


def improved(plan):
    incumbent = services(plan, range(RACE_DAYS[-1]))
    while True:
        print(plan, f"costs {WAGES @ plan}, with {incumbent.mean():.4f}", flush=True)
        neighbours = filter(is_in_bounds, (plan + move for move in MOVES))
        for neighbour in sorted(neighbours, key=WAGES.dot):
            if (own := race(neighbour, incumbent)) is not None:
                plan, incumbent = neighbour, own
                break
        else:
            return plan


def main():
    plan = improved(square_root_plan())
    fresh = services(plan, FIRST_SCORING_SEED + np.arange(CHECKING_DAYS))
    best = {"staff": plan.tolist(), "cost": int(WAGES @ plan), "service": fresh.mean()}
    best["service_stderr"] = fresh.std(ddof=1) / np.sqrt(CHECKING_DAYS)
    print(best)
    timing.store("call_centre", best)


if __name__ == "__main__":
    main()
