"""A circuit trained to sample a distribution. The score is the exact divergence.

The loss is not linear in the counts, so shot noise biases it as well as scattering it.
"""

import numpy as np
from scipy.linalg import hadamard

from benchmarks.jobs.circuits import PEERS, SHOTS, spins
from benchmarks.jobs.job import Job, Problem

BARS_AND_STRIPES = [0b0000, 0b0011, 0b1100, 0b0101, 0b1010, 0b1111]  # of 2×2 pixels
FLOOR = 1e-4  # stands in for the frequency of a pattern that was never seen


def born_machine(qubits=4, depth=2):
    """Layers of RZ, of ZZ on every pair, and of RX, from the uniform superposition."""
    z = spins(qubits)
    to_x_basis = hadamard(2**qubits, complex) / 2 ** (qubits / 2)
    first, second = np.triu_indices(qubits, 1)
    diagonal = np.c_[z, z[:, first] * z[:, second]]

    def probabilities(angles):
        state = to_x_basis[0]
        for layer in angles.reshape(depth, -1):
            state = to_x_basis @ (np.exp(-0.5j * (diagonal @ layer[qubits:])) * state)
            state = to_x_basis @ (np.exp(-0.5j * (z @ layer[:qubits])) * state)
        return abs(state) ** 2

    def divergence(frequencies):
        """Kullback and Leibler's, from equal shares of the patterns, in nats."""
        seen = np.maximum(frequencies[BARS_AND_STRIPES], FLOOR)
        return -np.log(len(seen) * seen).mean()

    def estimate(angles, seed):
        counts = np.random.default_rng(seed).multinomial(SHOTS, probabilities(angles))
        return divergence(counts / SHOTS)

    def start(seed):
        size = depth * (qubits + diagonal.shape[1])
        return np.random.default_rng(seed).uniform(-np.pi, np.pi, size)

    def exact(angles):
        return divergence(probabilities(angles))

    return Problem(estimate, start, exact, noise="unshared", unit=1.0)


JOBS = [Job("born-machine", born_machine, (5000,), PEERS)]
