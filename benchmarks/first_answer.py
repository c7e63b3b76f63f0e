"""How soon a new process answers for a black box, and what a call costs beside pycma.

Times are those of the CPU, so that other work on the machine does not count.
"""

import statistics
import subprocess
import sys
import time

import numpy as np

import jzo
from benchmarks import timing

ROUNDS, LONG_RUN = 3, 30_000
NEW_PROCESS = """
import time
started = time.process_time()
import jzo
imported = time.process_time()
fun = jzo.blackbox(lambda x: abs(x - [1, 2, 3, 4]).sum())
jzo.minimize(fun, [0.0] * 4, key=0, max_evals={calls})
print((time.process_time() - imported) / (imported - started))
"""


def in_imports(calls):
    """The time of a first run, over that of `import jzo` in the same process."""
    command = sys.executable, "-c", NEW_PROCESS.format(calls=calls)
    return statistics.median(
        float(subprocess.check_output(command)) for _ in range(ROUNDS)
    )


def with_jzo(fun, x0):
    return jzo.minimize(jzo.blackbox(fun), x0, key=0, max_evals=LONG_RUN).num_evals


def with_pycma(fun, x0):
    import cma

    strategy = cma.CMAEvolutionStrategy(x0, 1, {"verbose": -9, "seed": 1})
    while strategy.countevals < LONG_RUN:
        points = strategy.ask()
        strategy.tell(points, [fun(point) for point in points])
    return strategy.countevals


def microseconds(solve):
    """For each call of a noisy function of ten variables, that call included."""
    rng, started = np.random.default_rng(0), time.process_time()
    calls = solve(lambda x: x @ x + rng.normal(), np.ones(10))
    return 1e6 * (time.process_time() - started) / int(calls)


def main():
    figures = {
        f"{calls:,} calls, in imports": in_imports(calls) for calls in (100, 5000)
    }
    solvers = {"auto": with_jzo, "pycma": with_pycma}
    turns = [list(map(microseconds, solvers.values())) for _ in range(ROUNDS)]
    for name, median in zip(solvers, np.median(turns, 0), strict=True):
        figures[f"µs a call, {name}"] = median
    print(timing.table(["", ""], [[k, f"{v:.2f}"] for k, v in figures.items()]))
    timing.store("first_answer", figures)


if __name__ == "__main__":
    main()
