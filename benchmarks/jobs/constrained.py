"""Jobs with limits on their outputs, or with whole-number variables.

SimOpt's problems keep their own starts, bounds and budgets. These are all of version
1.2.4 that have stochastic constraints, or discrete or mixed variables.
"""

import functools

import numpy as np

import jzo
from benchmarks.call_centre import simulator as centre
from benchmarks.jobs import simopt_models
from benchmarks.jobs.job import FIRST_SCORING_SEED, Job, Problem
from benchmarks.jobs.limits import Limits, summarise

CALL_CENTRE_DAYS = 3000  # that score a plan
PYCMA = "pycma", "pycma ×10", "pycma ×40"  # by their samples of each point
INTEGER_PEERS = *PYCMA, "random search"
LIMIT_PEERS = *INTEGER_PEERS, "FCSA"

QUEUES_FIT_THE_PARK = [[1] * 7], [350]
RESERVATIONS_FALL = [[-1, 1, 0], [0, -1, 1]], [0, 0]
SEATS_FIT_THE_ROOM = [[2, 4, 6, 8]], [80]


def simopt(name, budget, peers, **statement):
    build = functools.partial(simopt_models.problem, name, **statement)
    return Job(name, build, (budget,), peers)


def whole(name, budget, peers=INTEGER_PEERS, integer=True, **statement):
    return simopt(name, budget, peers, integer=integer, **statement)


def call_centre():
    def shortfall(outputs):
        return np.array([centre.SERVICE_LEVEL - outputs["service"]])

    @functools.cache
    def score(staff):
        seeds = FIRST_SCORING_SEED + np.arange(CALL_CENTRE_DAYS)
        costs, outputs = zip(
            *(centre.day(np.array(staff), seed) for seed in seeds), strict=True
        )
        return summarise(np.mean(costs), list(map(shortfall, outputs)))

    return Problem(
        centre.day,
        start=lambda _: centre.START.astype(float),
        score=lambda x: score(tuple(map(float, x))),
        bounds=centre.BOUNDS,
        integer=True,
        limits=Limits(jzo.box({"service": centre.SERVICE_LEVEL}), shortfall),
    )


CALL_CENTRE = Job("call-centre", call_centre, (centre.BUDGET,), PYCMA)
LIMITS = [
    simopt("CHESS-1", 1000, LIMIT_PEERS, scoring_samples=400),
    simopt("CONTAM-2", 10_000, LIMIT_PEERS, scoring_samples=8000),
    simopt("FACSIZE-1", 10_000, LIMIT_PEERS, scoring_samples=8000),
    simopt("SAN-2", 10_000, LIMIT_PEERS, scoring_samples=8000),
    whole("CONTAM-1", 10_000, scoring_samples=8000),
    CALL_CENTRE,
]
INTEGERS = [
    whole("AMUSEMENTPARK-1", 100, scoring_samples=30, inequalities=QUEUES_FIT_THE_PARK),
    whole("DUALSOURCING-1", 1000, scoring_samples=300),
    whole("EXAMPLE-2", 1000, (*INTEGER_PEERS, "DASSO"), scoring_samples=1000),
    whole("HOTEL-1", 100, scoring_samples=50),
    # Three prices, and the stock at which production stops.
    whole("IRONORE-1", 1000, integer=np.arange(4) == 1, scoring_samples=1000),
    whole("RMITD-1", 10_000, scoring_samples=20_000, inequalities=RESERVATIONS_FALL),
    whole(
        "TABLEALLOCATION-1", 1000, scoring_samples=1000, inequalities=SEATS_FIT_THE_ROOM
    ),
]
