"""Operations: SimOpt's simulators, an inventory rule and staffing. Scores are means."""

import functools

import numpy as np

from benchmarks import simulators
from benchmarks.jobs.job import Job, Problem, fresh_mean

BUDGETS = 200, 2000
PEERS = "ASTRO-DF", "CMA-ES", "PyBADS"
SIMOPT_BUDGETS = {"SAN-1": 10_000, "MM1-1": 1000, "AMBULANCE-1": 1000}  # their own
SCORING_SAMPLES = 1000

# units sold a day, days to deliver, and dollars: to hold a unit a day, a lost sale
PRODUCTS = [(2, 7, 1.5, 150), (40, 3, 0.05, 6), (900, 2, 0.002, 0.3)]
ORDER_COST = 120

# in each hour from 8:00 to 20:00
CALLS = np.repeat([140, 320, 480, 520, 400, 360, 440, 420, 300, 220, 160, 80], 4) / 4
SHIFT_QUARTERS = 16


def simopt(name):
    model = simulators.build(name)
    return Problem(
        lambda x, seed: -model.minmax[0] * simulators.simulate(model, x, seed),
        start=lambda _: np.array(model.factors["initial_solution"], float),
        score=functools.partial(simulators.score, name),
        maximise=model.minmax[0] > 0,
        bounds=(list(model.lower_bounds), list(model.upper_bounds)),
    )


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
    *(
        Job(name, functools.partial(simopt, name), (budget,), PEERS)
        for name, budget in SIMOPT_BUDGETS.items()
    ),
    Job("inventory", inventory, BUDGETS, PEERS),
    Job("staffing", staffing, BUDGETS, PEERS),
]
