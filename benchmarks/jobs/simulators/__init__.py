"""Simulators without noise, with limits or residuals, in their users' own units.

Every start meets its limits.
"""

from benchmarks.jobs.job import Job
from benchmarks.jobs.simulators import amplifier, engineering, kinetics, pipes

SMOOTH = "SLSQP", "COBYQA, scaled"
JOBS = [
    Job("ngspice-amplifier", amplifier.problem, (300,), (*SMOOTH, "Optuna GP")),
    Job(
        "cantera-ignition",
        kinetics.problem,
        (100,),
        ("DFO-LS", "least_squares", "COBYQA, scaled", "Optuna GP"),
    ),
    Job("epanet-pipes", pipes.problem, (2000,), ("pycma", "CMA-ES with margin")),
    Job("unit-ball", engineering.unit_ball, (60,), SMOOTH),
    Job("cantilever", engineering.cantilever, (150,), SMOOTH),
    Job("speed-reducer", engineering.speed_reducer, (200,), SMOOTH),
    Job("ten-bar-truss", engineering.ten_bar_truss, (300,), SMOOTH),
    Job("tapered-beam", engineering.tapered_beam, (600,), SMOOTH),
]
