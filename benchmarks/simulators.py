"""The default solver beside ASTRO-DF on four SimOpt problems, at their own budgets.

Every answer is scored on the same replications, from a stream that no solver saw.
"""

import argparse
import functools
import importlib.metadata
import json
import os

import numpy as np

import jzo
from benchmarks import timing

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, sooner

# name: the replications that score an answer
PROBLEMS = {"SAN-1": 4000, "CNTNEWS-1": 20_000, "MM1-1": 1000, "AMBULANCE-1": 400}
TRAINING_STREAM, SCORING_STREAM = 1000, 2000


def build(name):
    from simopt.directory import problem_directory

    return problem_directory[name]()


def simulate(problem, x, seed, stream=TRAINING_STREAM, replications=1):
    """The mean objective. The seed picks the sub-substream of each model stream."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    solution = Solution(tuple(map(float, x)), problem)
    streams = range(problem.model.n_rngs)
    rngs = [MRG32k3a(s_ss_sss_index=[stream, index, seed]) for index in streams]
    solution.attach_rngs(rngs, copy=False)
    problem.simulate(solution, replications)
    return float(solution.objectives_mean[0])


def with_jzo(name, run):
    problem = build(name)
    sign = -problem.minmax[0]
    result = jzo.minimize(
        jzo.blackbox(lambda x, seed: sign * simulate(problem, x, seed)),
        np.array(problem.factors["initial_solution"], float),
        key=run,
        constraint=jzo.box(list(problem.lower_bounds), list(problem.upper_bounds)),
        max_evals=problem.factors["budget"],
    )
    return result.x


def with_astro_df(name, run, use_gradients):
    from simopt.experiment.run_solver import _run_mrep
    from simopt.solvers.astrodf import ASTRODF

    solver = ASTRODF(fixed_factors={"use_gradients": use_gradients})
    return _run_mrep(solver, build(name), run)[0]["solution"].iloc[-1]


SOLVERS = {
    "jzo.auto": with_jzo,
    "ASTRO-DF": functools.partial(with_astro_df, use_gradients=False),
    "ASTRO-DF with gradients": functools.partial(with_astro_df, use_gradients=True),
}


def score(name, x):
    return simulate(build(name), x, 0, SCORING_STREAM, PROBLEMS[name])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--peers", action="store_true", help="run ASTRO-DF again too")
    options = parser.parse_args()
    stored = json.loads((timing.RESULTS / "simulators.json").read_text())["scores"]
    scores, rows = {}, []
    for name in PROBLEMS:
        factors = build(name).factors
        scores[name] = {
            label: [score(name, solve(name, run)) for run in range(options.runs)]
            if options.peers or solve is with_jzo
            else stored[name][label]
            for label, solve in SOLVERS.items()
        }
        cells = [
            f"{np.median(values):.4g} ({min(values):.4g} to {max(values):.4g})"
            for values in scores[name].values()
        ]
        start = score(name, factors["initial_solution"])
        rows.append([name, f"{factors['budget']:,}", f"{start:.4g}", *cells])
    print(timing.table(["problem", "budget", "start", *SOLVERS], rows))
    version = importlib.metadata.version("simoptlib")
    timing.store("simulators", {"simoptlib": version, "scores": scores})


if __name__ == "__main__":
    main()
