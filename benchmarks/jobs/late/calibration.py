"""A drug and a fish stock, fitted and scored as in `benchmarks.jobs.calibration`."""

import numpy as np

from benchmarks.jobs.calibration import PEERS, fit
from benchmarks.jobs.job import Job

BUDGETS = 400, 2000
SAMPLING_HOURS = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24, 48])
# thousands of days at sea in each year: a boom, a cut, and a cautious reopening
EFFORT = np.interp(np.arange(36), [0, 14, 20, 23, 35], [2, 22, 22, 5, 9])


def drug_moments(x, rng, patients=40, dose=250):
    """Means and spreads of log concentration, in mg/L, after one tablet.

    The model has one compartment. Rates are per hour, and volumes in litres.
    """
    absorption, clearance, volume, *spreads, assay_error = x
    typical = np.maximum([absorption, clearance, volume], 1e-6)
    effects = np.clip(rng.standard_normal((patients, 3)) * spreads, -20, 20)
    absorption, clearance, volume = (typical * np.exp(effects)).T[..., None]
    elimination = clearance / volume
    gap = abs(absorption - elimination) + 1e-9
    curve = np.exp(-np.minimum(absorption, elimination) * SAMPLING_HOURS)
    curve *= -np.expm1(-gap * SAMPLING_HOURS) / gap
    levels = dose / volume * absorption * curve
    levels += assay_error * rng.standard_normal(levels.shape)
    logs = np.log(np.maximum(levels, 0.005))  # the limit of quantification
    return np.r_[logs.mean(0), logs.std(0)]


def fishery_moments(x, rng):
    """Log catches and survey indices of a stock with Ricker growth, in tonnes."""
    growth, capacity, catchability, survey_scale, process_error, survey_error = x
    shocks, errors = rng.standard_normal((2, len(EFFORT)))
    capacity = max(capacity, 1)
    harvest = -np.expm1(-catchability * 1000 * EFFORT)
    biomass, stocks = capacity, []
    for share, shock in zip(harvest, process_error * shocks, strict=True):
        stocks.append(biomass)
        biomass *= 1 - share
        biomass *= np.exp(min(growth * (1 - biomass / capacity) + shock, 3))
    catches = np.log1p(harvest * stocks)
    indices = np.log(survey_scale * np.array(stocks) + 1e-6) + survey_error * errors
    series = np.array([catches, indices])
    roughness = np.log(np.diff(series).std(1) + 1e-6)
    return np.r_[series.reshape(-1, 6).mean(1), roughness]


def drug():
    truth, guess = [1.7, 11, 140, 0.55, 0.3, 0.2, 0.02], [1, 5, 50, 0.3, 0.3, 0.3, 0.1]
    return fit(drug_moments, truth, guess)


def fishery():
    truth = [0.45, 380_000, 1.4e-5, 2.2e-4, 0.07, 0.25]
    guess = [0.2, 1_000_000, 5e-6, 1e-4, 0.2, 0.1]
    box = [0.01, 1000, 1e-8, 1e-7, 0.001, 0.001], [2, 1e8, 1e-3, 0.1, 1, 2]
    return fit(fishery_moments, truth, guess, box)


JOBS = [
    Job("pharmacokinetics", drug, BUDGETS, PEERS),
    Job("fishery-box", fishery, BUDGETS, PEERS),
]
