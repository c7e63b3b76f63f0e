"""The default call of jzo on cases drawn from a seed, beside stored references.

Seed 0 is for design, and seed 1 is held out. Any other needs `--run peers` first.
"""

import argparse
import pathlib

from benchmarks import timing
from benchmarks.generated import cases, named, references, report
from benchmarks.jobs.job import default_answer, start_answer
from benchmarks.jobs.report import BASELINE, JZO, START
from benchmarks.jobs.scores import Scores, record

JZO_FILE = timing.RESULTS / "generated_jzo.jsonl"
PEERS_FILE = timing.RESULTS / "generated_peers.jsonl"
BASELINE_FILE = timing.RESULTS / "generated_baseline.jsonl"


def parse():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.generated", description=__doc__
    )
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add(
        "--run",
        choices=["jzo", "peers", "baseline", "nothing"],
        default="jzo",
        help="`peers` and `baseline` run only what is not stored, and `baseline` "
        "needs release 0.2 on the path; `nothing` only reports",
    )
    add("--resume", action="store_true", help="keep the stored runs of jzo too")
    add("--output", type=pathlib.Path, default=JZO_FILE, help="for jzo's scores")
    add("--samples", nargs="+", choices=cases.SAMPLES, default=cases.SAMPLES)
    add("--cases", type=int, default=cases.COUNT, help="how many to draw")
    add("--named", action="store_true", help="four named problems in their place")
    return parser.parse_args()


def run_references(case, store):
    runs = [(0, START, start_answer)]
    runs += [(case.budget, *item) for item in references.of(case).items()]
    for budget, name, solve in runs:
        if (run := (case.name, budget, name, case.index)) not in store:
            record(store, run, case, solve)


def run_named_references(job, store):
    problem, (budget,) = job.problem, job.budgets
    if len(store.of(job, budget, references.VRG, named.SEEDS)) < len(named.SEEDS):
        answers = references.tuned_vrg(problem, budget, named.SEEDS)
        for seed, answer in zip(named.SEEDS, answers, strict=True):
            record(store, (job.name, 0, START, seed), job, start_answer)
            store.add((job.name, budget, references.VRG, seed), problem.score(answer))


def main():
    options = parse()
    files = {"jzo": options.output, "peers": PEERS_FILE, "baseline": BASELINE_FILE}
    stores = {name: Scores(path) for name, path in files.items()}
    store = stores.get(options.run)
    if options.named:
        jobs = named.JOBS
        runs = [(job, *job.budgets, seed) for job in jobs for seed in named.SEEDS]
    else:
        drawn = cases.draw(options.seed, options.cases)
        jobs = [case for case in drawn if case.sample in options.samples]
        runs = [(case, case.budget, case.index) for case in jobs]
    if options.run == "peers":
        for job in jobs:
            (run_named_references if options.named else run_references)(job, store)
    elif options.run != "nothing":
        solver = JZO if options.run == "jzo" else BASELINE
        keeps = options.resume or solver == BASELINE
        for job, budget, seed in runs:
            run = job.name, budget, solver, seed
            if not (keeps and run in store):
                record(store, run, job, default_answer)
    if store is not None:
        store.tidy()
    scores = stores["peers"] | stores["baseline"] | stores["jzo"]
    print(report.named_rows(scores) if options.named else report.family(jobs, scores))


if __name__ == "__main__":
    main()
