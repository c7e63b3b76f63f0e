"""The cheapest pipes, from a catalogue, that keep up the pressure in a looped network.

wntr builds the network, and its EPANET library solves it.
"""

import itertools
import pathlib
import tempfile

import numpy as np

from benchmarks.jobs.limits import Limits
from benchmarks.jobs.simulators.statement import simulated

DIAMETERS = np.array([100, 150, 200, 300, 400, 500, 600, 800])  # mm
PRICES = 0.03 * DIAMETERS**1.5  # for a metre
ROWS, COLUMNS = 4, 5
LEAST_PRESSURE = 30.0  # metres


def network():
    """A reservoir feeds one corner of a grid of streets."""
    import wntr

    rng, model = np.random.default_rng(0), wntr.network.WaterNetworkModel()
    model.options.hydraulic.accuracy = 1e-5
    model.add_reservoir("source", base_head=75)
    links = [("source", "0-0")]
    for row, column in itertools.product(range(ROWS), range(COLUMNS)):
        name = f"{row}-{column}"
        model.add_junction(name, rng.uniform(0.01, 0.05), elevation=rng.uniform(0, 20))
        links += [(f"{row - 1}-{column}", name)] if row else []
        links += [(f"{row}-{column - 1}", name)] if column else []
    for index, ends in enumerate(links):
        model.add_pipe(f"p{index}", *ends, rng.uniform(400, 1500), roughness=130)
    return model


def problem():
    """The variables are places in the catalogue, and the value is in millions."""
    import wntr
    from wntr.epanet.util import EN

    model, epanet = network(), wntr.epanet.toolkit.ENepanet()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        files = [str(pathlib.Path(folder, name)) for name in ("inp", "rpt", "bin")]
        wntr.network.write_inpfile(model, files[0], units="LPS")
        epanet.ENopen(*files)
    epanet.ENopenH()
    pipes = list(map(epanet.ENgetlinkindex, model.pipe_name_list))
    junctions = list(map(epanet.ENgetnodeindex, model.junction_name_list))
    lengths = np.array([pipe.length for _, pipe in model.pipes()])

    def simulate(x, _=None):
        sizes = np.round(x).astype(int)
        for pipe, diameter in zip(pipes, DIAMETERS[sizes], strict=True):
            epanet.ENsetlinkvalue(pipe, EN.DIAMETER, float(diameter))
        epanet.ENinitH(10)  # from fresh flows, so that no call depends on the last
        epanet.ENrunH()
        pressures = [epanet.ENgetnodevalue(node, EN.PRESSURE) for node in junctions]
        return lengths @ PRICES[sizes] / 1e6, {"pressure": np.array(pressures)}

    largest = len(DIAMETERS) - 1
    return simulated(
        simulate,
        np.full(len(pipes), largest - 1),
        (0, largest),
        integer=True,
        limits=Limits.named(at_least={"pressure": LEAST_PRESSURE}),
    )
