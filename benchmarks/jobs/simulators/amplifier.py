"""A two-stage CMOS amplifier in ngspice, which must be on the path. SI units."""

import pathlib
import subprocess
import tempfile

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.jobs.limits import Limits
from benchmarks.jobs.simulators.statement import simulated

SUPPLY = 3.3
AT_LEAST = {"gain": 80.0, "bandwidth": 35e6, "phase_margin": 60.0}  # dB, Hz, degrees
# name: (start, lower, upper)
VARIABLES = {
    "w_input": (60e-6, 1e-6, 100e-6),
    "w_load": (20e-6, 2e-6, 200e-6),
    "w_tail": (20e-6, 2e-6, 200e-6),
    "w_driver": (160e-6, 4e-6, 400e-6),
    "w_sink": (80e-6, 2e-6, 200e-6),
    "length": (1e-6, 0.8e-6, 4e-6),
    "bias": (50e-6, 2e-6, 200e-6),
    "c_miller": (3e-12, 2e-12, 20e-12),
    "r_zero": (1500, 100, 10_000),
}
# The huge inductor closes the loop for the operating point, and opens it for the sweep.
NETLIST = """two-stage amplifier
.model n nmos level=1 vto=0.6 kp=120u lambda={modulation} tox=8n cgso=0.3n cgdo=0.3n
.model p pmos level=1 vto=-0.7 kp=45u lambda={modulation} tox=8n cgso=0.3n cgdo=0.3n
vdd vdd 0 {supply}
vin plus 0 dc 1.65 ac 1
ibias vdd bias {bias}
m8 bias bias 0 0 n w=10u l={length}
m5 tail bias 0 0 n w={w_tail} l={length}
m1 mirror minus tail 0 n w={w_input} l={length}
m2 first plus tail 0 n w={w_input} l={length}
m3 mirror mirror vdd vdd p w={w_load} l={length}
m4 first mirror vdd vdd p w={w_load} l={length}
m6 out first vdd vdd p w={w_driver} l={length}
m7 out bias 0 0 n w={w_sink} l={length}
rz first zero {r_zero}
cc zero out {c_miller}
cload out 0 10p
lloop out minus 1g
cloop minus 0 1
.options reltol=1e-8 vntol=1e-10 abstol=1e-15
.control
set numdgt=15
op
wrdata current i(vdd)
ac dec 15 10 10g
wrdata response v(out)
quit
.endc
.end
"""


def simulate(x, _=None):
    sizes = dict(zip(VARIABLES, map(float, x), strict=True))
    netlist = NETLIST.format(supply=SUPPLY, modulation=4e-8 / sizes["length"], **sizes)
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        (folder / "amplifier.cir").write_text(netlist)
        command = "ngspice", "-b", "amplifier.cir"
        subprocess.run(command, cwd=folder, capture_output=True, check=True)
        current = -np.loadtxt(folder / "current")[1]
        frequency, real, imaginary = np.loadtxt(folder / "response").T
    decades, response = np.log10(frequency), real + 1j * imaginary
    gain, phase = 20 * np.log10(abs(response)), np.unwrap(np.angle(response))
    crossings = CubicSpline(decades, gain, extrapolate=False).roots()
    unity = crossings[0] if len(crossings) else decades[-1 if gain[0] > 0 else 0]
    return SUPPLY * current, {
        "gain": gain[0],
        "bandwidth": 10**unity,
        "phase_margin": 180 + np.degrees(CubicSpline(decades, phase)(unity)),
    }


def problem():
    """The least power, in watts."""
    x0, *bounds = np.transpose(list(VARIABLES.values()))
    return simulated(simulate, x0, bounds, limits=Limits.named(at_least=AT_LEAST))
