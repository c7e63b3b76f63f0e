"""A compiled gate and a one-qubit classifier. The scores have no shot noise."""

import numpy as np
from scipy.stats import unitary_group

from benchmarks.jobs.circuits import PEERS, SHOTS, spins
from benchmarks.jobs.job import Job, Problem

CONTRAST = 0.85  # what decoherence and readout leave of the signal


def compiled_gate(depth=4):
    """Matches a two-qubit gate by Euler rotations between CZs, from all angles zero.

    The Hilbert–Schmidt test estimates the infidelity of the process.
    """
    target = unitary_group.rvs(4, random_state=0)
    z, cz = spins(2), np.array([1, 1, 1, -1])[:, None]

    def infidelity(angles):
        before, tilt, after = angles.reshape(3, depth, 2)
        cos, sin = np.cos(tilt / 2), np.sin(tilt / 2)
        ry = np.array([[cos, -sin], [sin, cos]])
        gates = np.einsum("abl,cdl->lacbd", ry[..., 0], ry[..., 1]).reshape(-1, 4, 4)
        gates = gates * np.exp(-0.5j * before @ z.T)[:, None]
        gates *= np.exp(-0.5j * after @ z.T)[..., None]
        circuit = gates[0]
        for gate in gates[1:]:
            circuit = gate @ (cz * circuit)
        return 1 - abs(np.vdot(target, circuit) / 4) ** 2

    def estimate(angles, seed):
        passes = CONTRAST * (1 - infidelity(angles)) + (1 - CONTRAST) / 16
        return 1 - np.random.default_rng(seed).binomial(SHOTS, passes) / SHOTS

    def start(_):
        return np.zeros(6 * depth)

    return Problem(estimate, start, infidelity, noise="unshared", unit=1.0)


def reuploading_classifier(depth=5, rows=16):
    """One qubit tells a disc from its surround. Every layer reads the point again.

    A call spreads its shots over a mini-batch. The score is held-out accuracy.
    """
    train, test = np.random.default_rng(0).uniform(-1, 1, (2, 1000, 2))

    def chance_of_error(x, points):
        weights, biases = x.reshape(2, depth, 1, 2)
        turns = (weights * points + biases).transpose(0, 2, 1)
        side, front, up = 0.0, 0.0, 1.0  # the Bloch vector
        for cos, sin in zip(np.cos(turns), np.sin(turns), strict=True):
            side, up = cos[0] * side + sin[0] * up, cos[0] * up - sin[0] * side
            side, front = cos[1] * side - sin[1] * front, cos[1] * front + sin[1] * side
        is_inside = (points**2).sum(1) < 2 / np.pi
        return (1 - CONTRAST * np.where(is_inside, up, -up)) / 2

    def estimate(x, seed):
        rng = np.random.default_rng(seed)
        chances = chance_of_error(x, train[rng.integers(len(train), size=rows)])
        return np.mean((rng.binomial(SHOTS // rows, chances) * rows / SHOTS) ** 2)

    def start(seed):
        return np.random.default_rng(seed).standard_normal(4 * depth)

    def accuracy(x):
        return np.mean(chance_of_error(x, test) < 0.5)

    return Problem(estimate, start, accuracy, maximise=True, noise="unshared", unit=1.0)


JOBS = [
    Job("compiled-gate", compiled_gate, (400, 3000), PEERS),
    Job("reuploading-classifier", reuploading_classifier, (400, 5000), PEERS),
]
