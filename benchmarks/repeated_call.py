"""The time of a call of `minimize` whose program is already compiled.

Each call traces the objective to find that program. If the objective has read new
values, it is traced once more, to tell those from draws of NumPy's.
"""

import itertools
import statistics
import sys

import jax
import jax.numpy as jnp

import jzo
from benchmarks import timing

LIMIT_MS = 10  # for the same call again
X0, EVALS = jnp.zeros(5), 200
ITERS = 50  # no limit in effect, but auto would otherwise fit a model
SOLVERS = {
    "vrg_zo": jzo.vrg_zo(0.1, 0.1, 4),
    "vrsqn_zo": jzo.vrsqn_zo(0.3, 0.1, 4, max_step=0.5),
    "auto": None,
}


def bowl(target):
    return lambda x: ((x - target) ** 2).sum()


def noisy_kink(target):
    return lambda x, key: abs(x - target - jax.random.normal(key, x.shape) / 10).sum()


def milliseconds(funs, solver):
    """The least of five medians over calls in a row: other work only adds time."""

    limits = {"max_evals": EVALS, "max_iters": ITERS}

    def call():
        return jzo.minimize(next(funs), X0, key=0, solver=solver, **limits).x

    blocks = ([timing.seconds(call) for _ in range(21)] for _ in range(5))
    return 1e3 * min(map(statistics.median, blocks))


def main():
    times = {
        f"{name}, {objective.__name__}": {
            "same": milliseconds(itertools.repeat(objective(1.0)), solver),
            "new": milliseconds(map(objective, itertools.count(1.0, 0.01)), solver),
        }
        for name, solver in SOLVERS.items()
        for objective in (bowl, noisy_kink)
    }
    header = ["ms a call", "the same call", "a new function with a new value"]
    rows = [[k, *(f"{ms:.1f}" for ms in row.values())] for k, row in times.items()]
    print(timing.table(header, rows))
    timing.store("repeated_call", {"ms a call": times})
    if slow := [name for name, row in times.items() if row["same"] >= LIMIT_MS]:
        sys.exit(f"Over {LIMIT_MS} ms: {'; '.join(slow)}")


if __name__ == "__main__":
    main()
