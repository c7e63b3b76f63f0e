"""Operations: a clinic's appointments and the fares of a flight. Scores are means."""

import dataclasses

import numpy as np

from benchmarks.jobs.job import Job, fresh_mean
from benchmarks.jobs.operations import PEERS, SCORING_SAMPLES, planned

# of each patient in the order of booking; the long visits are new patients
VISIT_MINUTES = np.array([12, 12, 30, 12, 12, 12, 30, 12, 12, 12, 30, 12, 12, 12])
SESSION_MINUTES = 240

# in each of six periods before departure: enquiries, and the median dollars they'd pay
ENQUIRIES = np.array([110, 90, 70, 55, 40, 25])
WILLINGNESS = np.array([110, 130, 170, 240, 380, 560])
SEATS = 150


def clinic_cost(gaps, seed, waiting=0.5, idle=2, overtime=4):
    """Dollars a session. `gaps` has the minutes from each appointment to the next."""
    rng = np.random.default_rng(seed)
    patients = len(VISIT_MINUTES)
    booked = np.append(0, np.cumsum(gaps))
    arrivals = booked + np.maximum(rng.normal(-3, 6, patients), 0)
    visits = VISIT_MINUTES * rng.lognormal(-0.1, 0.45, patients)
    attends = rng.random(patients) > 0.12
    total = free = 0.0
    for arrival, visit in np.c_[arrivals, visits][attends].tolist():
        total += waiting * max(free - arrival, 0) + idle * max(arrival - free, 0)
        free = max(free, arrival) + visit
    return total + overtime * max(free - SESSION_MINUTES, 0)


def flight_revenue(x, seed, bumping=700):
    """Dollars a flight. `x` has each period's fare, then each one's booking limit."""
    rng = np.random.default_rng(seed)
    fares, limits = np.reshape(x, (2, -1)).tolist()
    enquiries = rng.poisson(ENQUIRIES * rng.gamma(12, 1 / 12))  # some dates are busier
    revenue, sold = 0.0, 0
    for fare, limit, count, median in zip(
        fares, limits, enquiries, WILLINGNESS, strict=True
    ):
        buyers = np.count_nonzero(median * rng.lognormal(0, 0.45, count) > fare)
        tickets = min(buyers, max(round(limit) - sold, 0))
        revenue += fare * tickets
        sold += tickets
    boarding = np.count_nonzero(rng.random(sold) < 0.92)
    return revenue - bumping * max(boarding - SEATS, 0)


def appointments():
    """The start books a patient every 20 minutes."""
    return planned(clinic_cost, [20] * (len(VISIT_MINUTES) - 1), (0, SESSION_MINUTES))


def fares():
    """The start raises the fare in even steps, and never overbooks."""
    plan = [99, 129, 159, 189, 219, 249, 50, 80, 110, 130, 140, SEATS]
    return dataclasses.replace(
        planned(lambda x, seed: -flight_revenue(x, seed), plan, (0, np.inf)),
        score=lambda x: fresh_mean(flight_revenue, x, SCORING_SAMPLES),
        maximise=True,
    )


JOBS = [
    Job("appointments", appointments, (3000,), PEERS),
    Job("fares", fares, (5000,), PEERS),
]
