"""Stochastic models fitted by simulated moments, to data simulated from known values.

The loss is the mean squared error of one simulation's moments, in standard deviations
of the data's, so it is about 1 at the truth. The score is log10 of its mean: a start
is wrong by orders of magnitude, beside which any two fits would look level.
"""

import functools
import math

import numpy as np
from scipy.signal import lfilter

from benchmarks.jobs.job import Job, Problem, fresh_mean

BUDGETS = 300, 2000
PEERS = "CMA-ES", "Py-BOBYQA", "PyBADS"
DATA_SEED = 2**32
SCORING_SAMPLES = 400


def epidemic_moments(x, rng, population=200_000, weeks=14):
    """Log weekly reported cases of a chain-binomial SIR model, with false positives."""
    transmission, infectious_days, first_cases, reported, false_cases = map(float, x)
    infected = round(min(max(first_cases, 0), population))
    susceptible = population - infected
    recovery = 1 / max(infectious_days, 1)
    cases = np.zeros(weeks, int)
    for day in range(7 * weeks):
        risk = -math.expm1(-max(transmission, 0) * infected)
        new = rng.binomial(susceptible, risk)
        infected += new - rng.binomial(infected, recovery)
        susceptible -= new
        cases[day // 7] += new
    counts = rng.binomial(cases, min(max(reported, 0), 1))
    return np.log1p(counts + rng.poisson(min(max(false_cases, 0), population), weeks))


def market_moments(x, rng, days=2500):
    """Sizes, tails and clustering of returns with stochastic volatility and jumps."""
    variance, memory_days, log_variance_spread, jump_rate, jump_size = x
    shocks, moves, jumps = rng.standard_normal((3, days))
    persistence = math.exp(-1 / max(memory_days, 0.01))
    log_variance = lfilter([math.sqrt(1 - persistence**2)], [1, -persistence], shocks)
    log_variance = np.clip(log_variance_spread * log_variance, -50, 50)
    returns = np.sqrt(abs(variance) * np.exp(log_variance)) * moves
    returns += jump_size * jumps * (rng.random(days) < jump_rate)
    logs = np.log(abs(returns) + 1e-6)
    quantiles = np.sort(logs)[
        (days * np.array([0.25, 0.5, 0.9, 0.98, 0.996])).astype(int)
    ]
    logs -= logs.mean()
    clustering = [logs[lag:] @ logs[:-lag] / days for lag in (1, 5, 20, 50)]
    return np.r_[quantiles, clustering]


def fit(moments, truth, guess, bounds=None):
    rng = np.random.default_rng(DATA_SEED)
    data = np.array([moments(truth, rng) for _ in range(200)])
    target, deviation = data.mean(0), data.std(0)

    def loss(x, seed):
        errors = (moments(x, np.random.default_rng(seed)) - target) / deviation
        return np.mean(errors**2)

    return Problem(
        loss,
        start=lambda _: np.array(guess, float),
        score=lambda x: np.log10(fresh_mean(loss, x, SCORING_SAMPLES)),
        bounds=bounds,
    )


epidemic = functools.partial(
    fit, epidemic_moments, [1.6e-6, 6, 120, 0.15, 40], [1e-6, 10, 50, 0.5, 10]
)
market = functools.partial(
    fit, market_moments, [6e-5, 30, 0.9, 0.02, 0.05], [4e-4, 10, 0.3, 0.005, 0.02]
)
EPIDEMIC_BOX = [1e-8, 1, 1, 0.001, 0.1], [1e-4, 60, 10_000, 1, 1000]

JOBS = [
    Job("epidemic", epidemic, BUDGETS, PEERS),
    Job("epidemic-box", lambda: epidemic(EPIDEMIC_BOX), BUDGETS, PEERS),
    Job("market-positive", lambda: market((0, np.inf)), BUDGETS, PEERS),
]
