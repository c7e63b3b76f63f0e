"""A sweep of 32 settings × 8 seeds, against what a user would write by hand."""

import itertools

import jax
import numpy as np
from jax import lax

import jzo
from benchmarks import timing
from benchmarks.speed import contenders, workloads

WORK = workloads.cheap(16, 12, 500)
GRID = {"learning_rate": np.logspace(-3, -1, 8), "smoothing": np.logspace(-2, 0, 4)}
SETTINGS, SEEDS = list(itertools.product(*GRID.values())), range(8)


def with_jzo():
    return jzo.sweep(
        WORK.fun,
        WORK.x0,
        solver=jzo.vrg_zo,
        settings=GRID | {"batch_size": WORK.batch},
        seeds=SEEDS,
        sample=workloads.sample,
        constraint=jzo.box(-workloads.BOUND, workloads.BOUND),
        max_iters=WORK.iters,
    ).x


def scan(key, setting):
    def step(x, key):
        return contenders.descend(WORK, x, *contenders.draw(WORK, key), *setting), None

    return lax.scan(step, WORK.x0, jax.random.split(key, WORK.iters))[0]


def jitted(setting):
    return jax.jit(lambda seed: scan(jax.random.key(seed), setting))


@jax.jit
def vmapped(seeds, settings):
    over_seeds = jax.vmap(scan, (0, None))
    return jax.vmap(over_seeds, (None, 0))(jax.vmap(jax.random.key)(seeds), settings)


def main():
    timing.start_compiler()
    programs = list(map(jitted, SETTINGS))
    traced = jax.jit(lambda seed, setting: scan(jax.random.key(seed), setting))
    seeds, columns = np.array(SEEDS), tuple(np.transpose(SETTINGS))
    runs = {
        "jzo.sweep": with_jzo,
        "jit(vmap(scan))": lambda: vmapped(seeds, columns),
        "a jit for each setting": lambda: [
            run(seed) for run in programs for seed in SEEDS
        ],
        "one jit, settings traced": lambda: [
            traced(seed, s) for s in SETTINGS for seed in SEEDS
        ],
    }
    first = {name: timing.seconds(run) for name, run in runs.items()}
    warm = timing.interleaved(runs, rounds=3)

    def cell(times, name):
        return f"{times[name]:.2f} s, {times[name] / times['jzo.sweep']:.1f}×"

    rows = [[name, cell(first, name), cell(warm, name)] for name in first]
    print(timing.table(["", "with compiling", "warm"], rows))
    timing.store("sweep", {"first": first, "warm": warm})


if __name__ == "__main__":
    main()
