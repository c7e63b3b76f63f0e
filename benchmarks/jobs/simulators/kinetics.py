"""Six rate constants of Cantera's hydrogen mechanism, fitted to ignition delays.

The delays are synthetic: those of other constants, with a fixed scatter of 5%.
"""

import numpy as np

from benchmarks.jobs.simulators.statement import simulated

REACTIONS = (
    "H + O2 <=> O + OH",
    "H2 + O <=> H + OH",
    "H2 + OH <=> H + H2O",
    "H + O2 + AR <=> HO2 + AR",
    "H + HO2 <=> H2 + O2",
    "H + HO2 <=> 2 OH",
)
# kelvins, atmospheres, and moles of hydrogen for one of oxygen
SHOCKS = [
    (1050, 1, 2),
    (1100, 2, 1),
    (1150, 4, 4),
    (1250, 8, 2),
    (1200, 1, 0.5),
    (1350, 16, 1),
    (1400, 2, 6),
    (1600, 1, 2),
]
SCATTER, IGNITION_RISE = 0.05, 100
TRUE_FACTORS = 1.25, 0.6, 1.6, 1.3, 0.6, 1.5


def ignition_delay(gas, kelvins, atmospheres, hydrogen):
    import cantera

    mixture = {"H2": hydrogen, "O2": 1, "AR": 10}
    gas.TPX = kelvins, atmospheres * cantera.one_atm, mixture
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    before = after = kelvins, 0
    while after[0] < kelvins + IGNITION_RISE:
        time = network.step()
        before, after = after, (reactor.T, time)
    return np.interp(kelvins + IGNITION_RISE, *zip(before, after, strict=True))


def problem():
    """The variables are the pre-exponential factors, in kmol, m and s."""
    import cantera

    gas = cantera.Solution("h2o2.yaml", transport_model=None)
    indices = list(map(gas.reaction_equations().index, REACTIONS))
    x0 = np.array([gas.reaction(i).rate.pre_exponential_factor for i in indices])

    def log_delays(x):
        for index, factor in zip(indices, x / x0, strict=True):
            gas.set_multiplier(factor, index)
        return np.log([ignition_delay(gas, *shock) for shock in SHOCKS])

    errors = np.random.default_rng(0).normal(0, SCATTER, len(SHOCKS))
    measured = log_delays(x0 * TRUE_FACTORS) + errors

    def residuals(x, _=None):
        return (log_delays(x) - measured) / SCATTER

    return simulated(residuals, x0, (x0 / 10, x0 * 10), has_residuals=True)
