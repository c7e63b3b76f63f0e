"""Small smooth design problems with limits, in NumPy."""

import numpy as np

from benchmarks.jobs.limits import Limits
from benchmarks.jobs.simulators.statement import simulated


def unit_ball():
    def fun(x, _=None):
        return -x.sum(), {"square": x @ x}

    limits = Limits.named(at_most={"square": 1.0})
    return simulated(fun, np.zeros(3), (-2, 2), limits=limits)


def cantilever():
    """Svanberg's beam of five hollow square sections: the least weight."""

    def fun(x, _=None):
        return 0.0624 * x.sum(), {"deflection": np.array([61, 37, 19, 7, 1]) @ x**-3}

    limits = Limits.named(at_most={"deflection": 1.0})
    return simulated(fun, np.full(5, 7), (1, 10), limits=limits)


def speed_reducer():
    """Golinski's gearbox, with a real number of teeth: the least weight."""

    def fun(x, _=None):
        face, module, teeth = x[:3]
        spans, shafts, pinion = x[3:5], x[5:], module * teeth
        weight = (
            0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
            + (0.7854 * spans - 1.508 * face + 7.4777 * shafts) @ shafts**2
        )
        moments = np.sqrt((745 * spans / pinion) ** 2 + [16.9e6, 157.5e6])
        ratios = np.r_[
            27 / (face * module * pinion),
            397.5 / (face * pinion**2),
            1.93 * spans**3 / (pinion * shafts**4),
            moments / (shafts**3 * [110, 85]),
            pinion / 40,
            5 * module / face,
            face / (12 * module),
            (shafts * [1.5, 1.1] + 1.9) / spans,
        ]
        return weight, {"ratios": ratios}

    x0 = 3.58, 0.71, 22, 8, 8.1, 3.7, 5.4
    bounds = (2.6, 0.7, 17, 7.3, 7.3, 2.9, 5), (3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5)
    return simulated(fun, x0, bounds, limits=Limits.named(at_most={"ratios": 1.0}))


def ten_bar_truss():
    """The least weight, from the bars' areas. Inches, pounds, and stresses in ksi."""
    nodes = 360 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    tails, heads = [4, 2, 5, 3, 2, 0, 4, 5, 2, 3], [2, 0, 3, 1, 3, 1, 3, 2, 1, 0]
    incidence = np.eye(6)[heads] - np.eye(6)[tails]
    spans = incidence @ nodes
    lengths = np.linalg.norm(spans, axis=1)
    # From the moves of the four free nodes to the bars' strains.
    strains = (incidence[:, :4, None] * spans[:, None]).reshape(10, 8)
    strains /= lengths[:, None] ** 2
    modulus, loads = 1e4, np.array([0, 0, 0, -100, 0, 0, 0, -100])

    def fun(areas, _=None):
        stiffness = strains.T * (modulus * areas * lengths) @ strains
        moves = np.linalg.solve(stiffness, loads)
        outputs = {"stress": modulus * strains @ moves, "sag": -moves[1::2]}
        return 0.1 * areas @ lengths, outputs

    limits = Limits.named({"stress": -25.0}, {"stress": 25.0, "sag": 2.0})
    return simulated(fun, np.full(10, 25), (0.1, 40), limits=limits)


def tapered_beam(n=17):
    """The least mass of a steel cantilever, from its heights at n stations. SI."""
    length, width, load, modulus, density = 3.0, 0.05, 10e3, 200e9, 7850
    stations = np.linspace(0, length, n)
    step, arms = stations[1], length - stations
    weights = step * np.r_[0.5, np.ones(n - 2), 0.5]

    def integral(values):
        return np.r_[0, np.cumsum(step * (values[1:] + values[:-1]) / 2)]

    def fun(heights, _=None):
        masses = density * width * heights * weights
        slopes = integral(12 * load * arms / (modulus * width * heights**3))
        sags = integral(slopes)
        return masses.sum(), {
            "sag": sags[-1],
            "slope": slopes[-1],
            "root_stress": 6 * load * length / (width * heights[0] ** 2),
            "roughness": np.sum(np.diff(heights, 2) ** 2),
            # By Rayleigh's quotient.
            "frequency": np.sqrt(load * sags[-1] / (masses @ sags**2)) / (2 * np.pi),
        }

    at_most = {"sag": 0.015, "slope": 0.0095, "root_stress": 80e6, "roughness": 2e-4}
    limits = Limits.named({"frequency": 24.0}, at_most)
    return simulated(fun, np.full(n, 0.28), (0.03, 0.4), limits=limits)
