"""What jzo adds to each call of a black box, and what a second worker saves."""

import time

import numpy as np

import jzo
from benchmarks import timing

SOLVER = jzo.vrg_zo(0.01, 0.1, 32)
LEAST_SPEED_UP = 1.7  # with calls of 20 ms that read the large global


def instant(x, seed):
    return x[0] * x[0]


def noisy(x, seed):
    return abs(x).sum() + seed % 100 / 100


def solve(fun, evals, solver=SOLVER):
    return lambda: jzo.minimize(fun, np.ones(10), key=0, solver=solver, max_evals=evals)


def main():
    def busy(x, seed):  # local, so that a worker need not import this module
        finish = time.thread_time() + 0.02
        while time.thread_time() < finish:
            pass
        return x @ x

    table = np.ones(5_000_000)  # 40 MB, sent by value as a script's global would be

    def busy_with_table(x, seed):
        return busy(x, seed) * table[seed % len(table)]

    evals, x = 50_000, np.ones(10)
    times = timing.interleaved(
        {
            "bare": lambda: [instant(x, 0) for _ in range(evals)][-1],
            "vrg_zo": solve(jzo.blackbox(instant), evals),
        }
    )
    added = 1e6 * (times["vrg_zo"] - times["bare"]) / evals
    figures = {"µs added to a call, vrg_zo": added}
    for count in 300, 3000:
        run = solve(jzo.blackbox(noisy), count, jzo.surrogate())
        seconds = timing.interleaved({"": run}, 1)[""]
        figures[f"ms added to a call, surrogate, of {count:,}"] = 1e3 * seconds / count
    solve(jzo.blackbox(instant), 1000)()  # compiles; starting the workers is timed
    for name, fun in [("", busy), (" and a 40 MB global", busy_with_table)]:
        one, two = (
            timing.seconds(solve(jzo.blackbox(fun, workers=k), 1500)) for k in (1, 2)
        )
        figures[f"speed with two workers{name}"] = one / two
    print(timing.table(["", ""], [[k, f"{v:.2f}"] for k, v in figures.items()]))
    timing.store("blackbox", figures)
    if one / two < LEAST_SPEED_UP:
        raise SystemExit(f"Two workers are less than {LEAST_SPEED_UP} times as fast.")


if __name__ == "__main__":
    main()
