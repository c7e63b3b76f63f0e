"""Variational quantum circuits. The score is the exact energy, without shot noise.

As on a device, every call draws new shots, and the function takes no seed.
"""

import functools

import numpy as np
from scipy.linalg import hadamard

from benchmarks.jobs.job import Job, Problem

BUDGETS = 500, 5000
PEERS = "SPSA", "CMA-ES", "COBYLA"
SHOTS = 256  # in each basis


def spins(qubits):
    """The ±1 of each qubit (columns) in each basis state (rows)."""
    return 1 - 2 * (np.arange(2**qubits)[:, None] >> np.arange(qubits)[::-1] & 1)


def measured(outcomes, start):
    """`outcomes(angles)` gives the amplitudes and the energies in each basis."""

    def estimate(angles, seed):
        rng = np.random.default_rng(seed)
        return sum(
            rng.multinomial(SHOTS, abs(amplitudes) ** 2) @ energies / SHOTS
            for amplitudes, energies in outcomes(angles)
        )

    def exact(angles):
        return sum(abs(state) ** 2 @ energies for state, energies in outcomes(angles))

    return Problem(estimate, start, exact, noise="unshared", unit=1.0)


def ising_vqe(qubits=6, depth=5):
    """The ground state of a transverse-field Ising chain, by layers of RY and CZ."""
    z = spins(qubits)
    to_x_basis = hadamard(2**qubits) / 2 ** (qubits / 2)
    entangler = np.where((z[:, 1:] < 0) & (z[:, :-1] < 0), -1, 1).prod(1)
    coupling, field = -(z[:, 1:] * z[:, :-1]).sum(1), -z.sum(1)

    def outcomes(angles):
        cos, sin = np.cos(angles / 2), np.sin(angles / 2)
        gates = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
        state = np.eye(1, 2**qubits)[0]
        for layer in gates.reshape(depth, qubits, 2, 2):
            state = entangler * state
            for gate in layer:
                # The transpose brings the next qubit to the front.
                state = (gate @ state.reshape(2, -1)).T.ravel()
        return (state, coupling), (to_x_basis @ state, field)

    def start(seed):
        return np.random.default_rng(seed).uniform(-np.pi, np.pi, qubits * depth)

    return measured(outcomes, start)


def maxcut_qaoa(qubits=6, depth=6):
    """The largest cut of a weighted complete graph, from small random angles."""
    z = spins(qubits)
    to_x_basis = hadamard(2**qubits, complex) / 2 ** (qubits / 2)
    weights = np.triu(np.random.default_rng(0).uniform(0, 1, (qubits, qubits)), 1)
    cut = (weights.sum() - ((z @ weights) * z).sum(1)) / 2
    mixer = z.sum(1)

    def outcomes(angles):
        state = to_x_basis[0]
        for gamma, beta in angles.reshape(depth, 2):
            state = to_x_basis @ (np.exp(-1j * gamma * cut) * state)
            state = to_x_basis @ (np.exp(-1j * beta * mixer) * state)
        return [(state, -cut)]

    def start(seed):
        return np.random.default_rng(seed).uniform(0, 0.1, 2 * depth)

    return measured(outcomes, start)


JOBS = [
    Job("ising-vqe", ising_vqe, BUDGETS, PEERS),
    Job("maxcut-qaoa", maxcut_qaoa, BUDGETS, PEERS),
]
# A budget that is small for its 36 angles, and two more to show what each one adds.
DEEP = Job(
    "ising-vqe-36", functools.partial(ising_vqe, depth=6), (500, 1500, 5000), ("SPSA",)
)
