"""A day at a help desk, call by call. Times are in minutes from 6:00.

Eight shifts of four hours start two hours apart, so the day has nine periods.
"""

import heapq

import numpy as np

SERVICE_LEVEL = 0.95
BOUNDS = 1, 30
START = np.full(8, 20)
BUDGET = 4000

# dollars a shift: early and late ones pay more
WAGES = np.array([104, 92, 88, 88, 88, 92, 100, 116])
PERIOD = 120
CALLS = np.array([45, 135, 215, 185, 195, 165, 130, 95, 40])  # expected in each period
HANDLING, PATIENCE = 10, 6  # means
IN_TIME = 1 / 3


def on_duty(staff):
    return np.convolve(staff, [1, 1])


def _callers(rng):
    """For each period, its callers' arrivals, handling times and patience."""
    # Some days are busier than others, and so are some periods within a day.
    busyness = rng.gamma(150, 1 / 150) * rng.gamma(200, 1 / 200, len(CALLS))
    for period, count in enumerate(rng.poisson(CALLS * busyness).tolist()):
        arrivals = PERIOD * (period + np.sort(rng.random(count)))
        handling = HANDLING * rng.lognormal(-0.18, 0.6, count)
        patience = rng.exponential(PATIENCE, count)
        yield zip(arrivals.tolist(), handling.tolist(), patience.tolist(), strict=True)


def day(staff, seed):
    """The day's wages, and the share of its calls answered within 20 seconds.

    A seed gives the same callers whatever the staff. One who hangs up is not answered.
    """
    if np.any(staff != np.round(staff)):
        raise ValueError(f"staff must be whole numbers, not {staff}")
    agents = on_duty(staff).astype(int).tolist()
    free_at, calls, in_time = [], 0, 0
    for period, callers in enumerate(_callers(np.random.default_rng(seed))):
        # Newcomers are free at once. If fewer are needed, the first to finish leave.
        newcomers = [period * PERIOD] * (agents[period] - len(free_at))
        free_at = sorted(free_at + newcomers)[-agents[period] :]
        for arrival, handling, patience in callers:
            calls += 1
            wait = free_at[0] - arrival
            if wait <= 0:
                heapq.heapreplace(free_at, arrival + handling)
                in_time += 1
            elif wait <= patience:
                heapq.heapreplace(free_at, arrival + wait + handling)
                in_time += wait <= IN_TIME
    return float(WAGES @ staff), {"service": in_time / calls}
