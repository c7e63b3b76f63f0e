"""Operations: SimOpt's simulators, an inventory rule and staffing. Scores are means."""

import functools

import numpy as np

from benchmarks.jobs import simopt_models
from benchmarks.jobs.job import Job, Problem, fresh_mean

BUDGETS = 200, 2000
PEERS = "ASTRO-DF", "CMA-ES", "PyBADS"
SIMOPT_PEERS = *PEERS, "ASTRO-DF with gradients"
SCORING_SAMPLES = 1000

# units sold a day, days to deliver, and dollars: to hold a unit a day, a lost sale
PRODUCTS = [(2, 7, 1.5, 150), (40, 3, 0.05, 6), (900, 2, 0.002, 0.3)]
ORDER_COST = 120

# in each hour from 8:00 to 20:00
CALLS = np.repeat([140, 320, 480, 520, 400, 360, 440, 420, 300, 220, 160, 80], 4) / 4
SHIFT_QUARTERS = 16


def simopt(name, scoring_samples, budget, peers=SIMOPT_PEERS):
    build = functools.partial(simopt_models.problem, name, scoring_samples)
    return Job(name, build, (budget,), peers)


def inventory_cost(x, seed, days=120):
    """Dollars a day. `x` has a reorder point and an order size for each product."""
    rng = np.random.default_rng(seed)
    total = 0.0
    for rule, product in zip(np.reshape(x, (-1, 2)).tolist(), PRODUCTS, strict=True):
        reorder_point, order_size = map(round, rule)
        rate, lead, holding, lost_sale = product
        demands = rng.poisson(rate * rng.gamma(4, 0.25, days)).tolist()
        arrivals = [0] * (days + lead)
        stock = position = rate * lead
        for day, demand in enumerate(demands):
            stock += arrivals[day]
            sold = min(stock, demand)
            stock -= sold
            position -= sold
            total += holding * stock + lost_sale * (demand - sold)
            if position <= reorder_point:
                arrivals[day + lead] = order_size
                position += order_size
                total += ORDER_COST
    return total / days


def staffing_cost(x, seed, wage=88, waiting=1.5, lost_call=12):
    """Dollars a day at a call centre. `x` agents start a four-hour shift each hour."""
    rng = np.random.default_rng(seed)
    agents = np.round(x)
    starts = np.kron(agents, [1, 0, 0, 0])[:-3]
    on_duty = np.convolve(starts, np.ones(SHIFT_QUARTERS))
    calls = rng.poisson(CALLS * rng.gamma(50, 1 / 50))  # some days are busier
    capacity = 2.5 * on_duty * rng.gamma(40, 1 / 40, len(CALLS))
    total, queue = wage * agents.sum(), 0.0
    for excess in (calls - capacity).tolist():
        queue = max(queue + excess, 0)
        hang_ups = 0.4 * queue
        total += waiting * queue + lost_call * hang_ups
        queue -= hang_ups
    return total + lost_call * queue


def planned(cost, plan, bounds):
    return Problem(
        cost,
        start=lambda _: np.array(plan, float),
        score=lambda x: fresh_mean(cost, x, SCORING_SAMPLES),
        bounds=bounds,
    )


def inventory():
    """The start reorders a week's sales when a day's are left."""
    return planned(inventory_cost, [2, 14, 40, 280, 900, 6300], (0, np.inf))


def staffing():
    return planned(staffing_cost, [20] * 9, (0, 200))


JOBS = [
    # SimOpt's problems have their own budgets.
    simopt("SAN-1", scoring_samples=4000, budget=10_000),
    simopt("MM1-1", scoring_samples=1000, budget=1000),
    simopt("AMBULANCE-1", scoring_samples=400, budget=1000),
    Job("inventory", inventory, BUDGETS, PEERS),
    Job("staffing", staffing, BUDGETS, PEERS),
]
# It starts at zero, which has no size for ASTRO-DF to take as its unit.
NEWSVENDOR = simopt(
    "CNTNEWS-1",
    scoring_samples=20_000,
    budget=1000,
    peers=("ASTRO-DF, unscaled", "CMA-ES", "ASTRO-DF with gradients"),
)
