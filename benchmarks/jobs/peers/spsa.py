"""Spall's SPSA, with the gains that Qiskit calibrates by default."""

import itertools

import numpy as np

from benchmarks.jobs.peers.counted import counted

PROBE, PROBE_DECAY = 0.2, 0.101
FIRST_STEP, STEP_DECAY = 2 * np.pi / 10, 0.602
CALIBRATION_PAIRS = 25


@counted
def spsa(objective):
    def slope(probe):
        x, signs = objective.answer, np.random.choice([-1, 1], len(objective.x0))
        rise = objective(x + probe * signs) - objective(x - probe * signs)
        return rise / (2 * probe) * signs

    gain = FIRST_STEP / np.mean([abs(slope(PROBE)) for _ in range(CALIBRATION_PAIRS)])
    for k in itertools.count(1):
        step = gain / k**STEP_DECAY * slope(PROBE / k**PROBE_DECAY)
        objective.answer = objective.answer - step
