"""Rainfall and earnings, fitted and scored as in `benchmarks.jobs.calibration`."""

import numpy as np
from scipy.signal import lfilter

from benchmarks.jobs.calibration import PEERS, fit
from benchmarks.jobs.job import Job

BUDGETS = (2000,)
MOST_STORMS, MOST_CELLS = 300, 50  # so that a wild guess cannot exhaust the memory


def rainfall_moments(x, rng, days=180):
    """Depths, dry spells and persistence at a gauge, by the Neyman–Scott model.

    Storms arrive at random. Each sets off cells of steady rain after random delays.
    """
    storms_an_hour, cells_a_storm, delay_hours, cell_hours, mm_an_hour = x
    hours = 24 * days
    storms = rng.uniform(
        0, hours, rng.poisson(min(storms_an_hour * hours, MOST_STORMS))
    )
    origins = storms.repeat(rng.poisson(min(cells_a_storm, MOST_CELLS), len(storms)))
    delays, lengths, rates = rng.standard_exponential((3, len(origins)))
    begins = origins + delay_hours * delays
    # A cell raises the rate of rain when it begins, and lowers it when it ends.
    times = np.minimum(np.concatenate([begins, begins + cell_hours * lengths]), hours)
    changes = mm_an_hour * np.concatenate([rates, -rates])
    hour, late = times.astype(int), times % 1
    steps = np.bincount(hour, changes * (1 - late), hours + 2)
    steps += np.bincount(hour + 1, changes * late, hours + 2)
    hourly = steps[:hours].cumsum()

    moments = [np.log(abs(hourly.mean()) + 1e-3)]
    for period in 1, 6, 24:
        depths = hourly.reshape(-1, period).sum(1)
        excess = depths - depths.mean()
        squares = excess @ excess + 1e-3
        dry = np.count_nonzero(depths < 0.1) / len(depths)
        moments += [np.log(squares), excess[1:] @ excess[:-1] / squares, dry]
    return np.array(moments)


def earnings_moments(x, rng, workers=120, years=30):
    """Growth, inequality and mobility of log earnings in a panel of careers."""
    first_salary, growth, slowdown, persistence, *deviations, layoff_risk = x
    ability, lasting, passing = deviations
    experience = np.arange(years)[:, None]
    shocks, blips = rng.standard_normal((2, years, workers))
    logs = np.log(max(first_salary, 1)) + growth * experience
    logs = logs - slowdown * experience**2 + ability * rng.standard_normal(workers)
    logs += lfilter([lasting], [1, -min(max(persistence, -1), 1)], shocks, axis=0)
    # A layoff costs about two thirds of the year's pay.
    logs += passing * blips - 1.1 * (rng.random((years, workers)) < layoff_risk)

    means = logs.mean(1)
    logs -= means[:, None]
    variances = (logs**2).mean(1)
    changes = [logs[lag:] - logs[:-lag] for lag in (1, 4, 12)]
    spreads = [np.vdot(change, change) / change.size for change in changes]
    stages = [0, years // 3, 2 * years // 3, years - 1]
    falls = np.mean(changes[0] < -0.7)
    return np.r_[means[stages], np.log(np.r_[variances[stages], spreads] + 1e-6), falls]


def rainfall():
    truth, guess = [0.012, 9, 7, 0.8, 2.4], [0.03, 4, 2, 2, 1]
    return fit(rainfall_moments, truth, guess, (0, np.inf))


def earnings():
    truth = [27_000, 0.06, 0.0013, 0.95, 0.3, 0.14, 0.1, 0.04]
    guess = [40_000, 0.03, 0.0005, 0.8, 0.2, 0.1, 0.2, 0.1]
    return fit(earnings_moments, truth, guess)


JOBS = [
    Job("rainfall-positive", rainfall, BUDGETS, PEERS),
    Job("earnings", earnings, BUDGETS, PEERS),
]
