"""The default call of jzo beside its peers, on real jobs and public suites.

It runs jzo afresh, reads the peers' stored scores, and prints Markdown tables.
"""

import argparse
import functools
import pathlib
import sys

from benchmarks.jobs import (
    baseline,
    bbob,
    bbob_constrained,
    catalogue,
    constrained_report,
    more_wild,
    report,
    residuals,
    scores,
)
from benchmarks.jobs.job import default_answer, released_answer, start_answer
from benchmarks.jobs.scores import record
from benchmarks.jobs.simulators import report as simulators_report

PARTS = *catalogue.STAGES, "more-wild", "residuals", *bbob.PARTS, "bbob-constrained"
QUICK_PARTS = "design", "late", "newsvendor", "more-wild", "bbob", "bbob-small"
# The stages that have their own table, and their own rule for "level or ahead".
REPORTS = dict.fromkeys(catalogue.CONSTRAINED, constrained_report)
REPORTS["simulators"] = simulators_report
QUICK = {
    "seeds": 1,
    "max_budget": 20_000,
    "bounds": ["loose"],
    "instances": [1],
    "functions": range(1, 25, 2),
}


def parse():
    parser = argparse.ArgumentParser("python -m benchmarks.jobs", description=__doc__)
    add = parser.add_argument
    add(
        "--run",
        choices=["jzo", "peers", "baseline", "nothing"],
        default="jzo",
        help="`peers` and `baseline` run only what is not stored, and `baseline` "
        "needs release 0.2 on the path; `nothing` only reports",
    )
    add("--resume", action="store_true", help="keep the stored runs of jzo too")
    add("--output", type=pathlib.Path, default=scores.JZO_FILE, help="for jzo's scores")
    add("--quick", action="store_true", help="a subset that takes five minutes")
    add("--parts", nargs="+", choices=PARTS, help="all, unless jobs are named")
    add("--peers", nargs="+", help="run only these peers")
    add = parser.add_argument_group("real jobs").add_argument
    families = {family for stage in catalogue.STAGES.values() for family in stage}
    add("--families", nargs="+", choices=sorted(families))
    add("--jobs", nargs="+", choices=list(catalogue.BY_NAME))
    add("--seeds", type=int, default=3, help="how many; the suites always take one")
    add("--min-budget", type=int, default=0)
    add("--max-budget", type=int, default=sys.maxsize)
    add = parser.add_argument_group("suites").add_argument
    add("--n", nargs="+", type=int, help="numbers of variables")
    add("--bounds", nargs="+", choices=list(more_wild.BOUNDS), default=more_wild.BOUNDS)
    add(
        "--functions",
        nargs="+",
        type=int,
        choices=bbob.FUNCTIONS,
        default=bbob.FUNCTIONS,
    )
    add("--instances", nargs="+", type=int)
    add("--noise", nargs="+", choices=bbob.NOISES, default=bbob.NOISES)
    if parser.parse_args().quick:
        parser.set_defaults(**QUICK)
    options = parser.parse_args()
    if options.parts is None:
        parts = QUICK_PARTS if options.quick else PARTS
        options.parts = catalogue.STAGES if options.jobs or options.families else parts
    return options


class Benchmark:
    def __init__(self, options):
        self.options = options
        self.ours = scores.Scores(options.output)
        self.theirs = scores.Scores(scores.PEERS_FILE)
        self.released = scores.Scores(scores.BASELINE_FILE)

    def real_jobs(self, stage):
        options, families = self.options, {}
        for family, jobs in catalogue.STAGES[stage].items():
            cases = [
                (job, budget)
                for job in jobs
                for budget in job.budgets
                if family in (options.families or [family])
                and job.name in (options.jobs or [job.name])
                and options.min_budget <= budget <= options.max_budget
            ]
            if cases:
                families[family] = cases
        seeds = range(options.seeds)
        for cases in families.values():
            for job, budget in cases:
                for seed in seeds:
                    if options.run == "peers":
                        self.run_start(job, seed)
                    self.run(job, budget, seed)
        if families:
            tables = REPORTS.get(stage, report)
            print(tables.real_jobs(stage, families, seeds, self.ours, self.theirs))
            cases = [case for cases in families.values() for case in cases]
            stores = self.ours, self.theirs, self.released
            print(baseline.real_jobs(cases, seeds, tables.is_job_level, *stores))

    def suite(self, title, label, groups, peers, summary):
        for jobs in groups.values():
            for job in jobs:
                self.run(job, *job.budgets, seed=0)
        stores = self.ours, self.theirs, self.released
        print(report.suite(title, label, groups, peers, summary, *stores))

    def run(self, job, budget, seed):
        if self.options.run == "jzo":
            run = job.name, budget, report.JZO, seed
            if not (self.options.resume and run in self.ours):
                record(self.ours, run, job, default_answer)
        elif self.options.run == "baseline":
            run = job.name, budget, report.BASELINE, seed
            if run not in self.released:
                record(self.released, run, job, released_answer)
        elif self.options.run == "peers":
            from benchmarks.jobs import peers

            for name in job.peers:
                run = job.name, budget, name, seed
                is_wanted = name in (self.options.peers or [name])
                if is_wanted and run not in self.theirs and peers.can_run(name, budget):
                    record(self.theirs, run, job, peers.PEERS[name])

    def run_start(self, job, seed):
        run = job.name, 0, report.START, seed
        if run not in self.theirs:
            record(self.theirs, run, job, start_answer)


def main():
    options = parse()
    benchmark = Benchmark(options)
    for part in options.parts:
        if part == "more-wild":
            groups = more_wild.groups(options.bounds, options.n)
            title = "Moré and Wild: problems solved"
            benchmark.suite(title, "bounds", groups, more_wild.PEERS, more_wild.solved)
        elif part == "residuals":
            for tolerance, noises in residuals.TOLERANCES.items():
                noises = [noise for noise in noises if noise in options.noise]
                groups = residuals.groups(noises, options.n)
                title = f"Moré and Wild as residuals: problems solved to {tolerance:g}"
                solved = functools.partial(residuals.solved, tolerance)
                benchmark.suite(title, "calls, noise", groups, residuals.PEERS, solved)
        elif part == "bbob-constrained":
            groups, peers = bbob_constrained.groups(options.n), bbob_constrained.PEERS
            evals = bbob_constrained.EVALS_PER_VARIABLE
            title = f"{part} at {evals}n calls: share of targets reached"
            benchmark.suite(
                title, "n", groups, peers, bbob_constrained.share_of_targets
            )
        elif part in bbob.PARTS:
            groups = bbob.groups(
                part, options.functions, options.instances, options.n, options.noise
            )
            evals, _, peers = bbob.PARTS[part]
            title = f"{part} at {evals:,}n evaluations: share of targets reached"
            benchmark.suite(title, "n, noise", groups, peers, bbob.share_of_targets)
        else:
            benchmark.real_jobs(part)
    stores = {
        "jzo": benchmark.ours,
        "peers": benchmark.theirs,
        "baseline": benchmark.released,
    }
    if options.run in stores:
        stores[options.run].tidy()


if __name__ == "__main__":
    main()
