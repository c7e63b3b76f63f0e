"""Runs `auto` on every case, and compares it with the stored runs of the peers."""

import argparse
import itertools
import json
import pathlib

from benchmarks import timing
from benchmarks.quality import cases, held_out, large_set, profiles, run_jzo, run_peers

STORE = timing.RESULTS / "auto.jsonl"
BASELINE_STORE = timing.RESULTS / "auto_baseline.jsonl"
# the functions, and the number of seeds at each size
SUITES = [
    (large_set.FUNCTIONS, {10: 3, 50: 3, 200: 2}),
    (held_out.FUNCTIONS, {2: 3, 5: 3, 20: 1}),
]


def run_auto(path):
    with path.open("w") as store:
        for functions, seeds in SUITES:
            for n, count in seeds.items():
                grid = functions, [n], cases.NOISES, (False, True), range(count)
                for case in itertools.starmap(cases.Case, itertools.product(*grid)):
                    gaps = run_peers.rounded(run_jzo.gaps(case, functions))
                    row = {"peer": profiles.AUTO, "case": case, "gaps": gaps}
                    print(
                        json.dumps(row, separators=(",", ":")), file=store, flush=True
                    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stored", action="store_true", help="do not run auto again")
    parser.add_argument(
        "--output",
        type=pathlib.Path,
        default=STORE,
        help="for auto's gaps; with another file, the figure is left alone",
    )
    options = parser.parse_args()
    if not options.stored:
        run_auto(options.output)
    records = run_peers.stored() | run_peers.stored(options.output)
    with_baseline = records | run_peers.stored(BASELINE_STORE)

    def among(suite, noisy):
        return lambda case: (
            case.name in suite.FUNCTIONS and (case.noise != "none") == noisy
        )

    for suite, noisy in itertools.product((large_set, held_out), (True, False)):
        print(suite.__name__, "with noise" if noisy else "without noise")
        print(profiles.comparison(records, among(suite, noisy)))
        solvers = profiles.AUTO, "CMA-ES"
        print(profiles.by_function(records, among(suite, noisy), solvers))
        print(profiles.against_baseline(with_baseline, among(suite, noisy)))
    if options.output == STORE:
        profiles.draw(records, among(large_set, True), timing.FIGURES / "profiles.png")


if __name__ == "__main__":
    main()
