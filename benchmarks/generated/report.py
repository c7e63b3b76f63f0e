"""The tables of the generated family. A gain is the fall of the true mean."""

import numpy as np

from benchmarks import timing
from benchmarks.generated import named
from benchmarks.generated.cases import ROW_OR_RARE
from benchmarks.generated.references import VRG
from benchmarks.jobs.report import BASELINE, JZO, START, median

REFERENCES = VRG, "pycma", "COBYQA"
ENOUGH, CLEARLY = 0.9, 0.1  # shares of the reference's gain
LEAST_GAIN = 0.01  # as a share of the start
RULE = (
    f"The reference is the best of {', '.join(REFERENCES)}. A case counts if that "
    f"gains {LEAST_GAIN:.0%} of the start. Better or worse than {BASELINE} means by "
    f"more than {CLEARLY:.0%} of the reference's gain."
)


def shares(case, scores, references=REFERENCES):
    """The gains of jzo and of the baseline over the reference's. NaN if not known."""

    def score(solver):
        budget = 0 if solver == START else case.budget
        return scores.get((case.name, budget, solver, case.index), np.nan)

    start = score(START)
    gain = start - np.fmin.reduce(list(map(score, references)))
    gain = gain if gain >= LEAST_GAIN * start else np.nan
    return (start - score(JZO)) / gain, (start - score(BASELINE)) / gain


def _row(label, cases, scores, references=REFERENCES):
    pairs = [shares(case, scores, references) for case in cases]
    ours, before = np.reshape(pairs, (-1, 2)).T
    row = [label]
    for share in ours, before:
        share = share[~np.isnan(share)]
        if len(share):
            enough = share >= ENOUGH
            row += [f"{enough.sum()} of {len(share)}, {enough.mean():.0%}"]
            row += [f"{np.median(share):.2f}"]
        else:
            row += ["", ""]
    return [*row, sum(ours > before + CLEARLY), sum(ours < before - CLEARLY)]


def family(cases, scores):
    header = [f"{JZO} makes {ENOUGH:.0%}", "median share"]
    header += [f"{BASELINE} makes {ENOUGH:.0%}", "median share", "better", "worse"]
    parts = [f"## Generated cases\n\n{RULE}\n"]
    for kind in "sample", "loss", "multiple", "n":
        rows = [
            _row(value, [c for c in cases if getattr(c, kind) == value], scores)
            for value in sorted({getattr(case, kind) for case in cases})
        ]
        label = "budget / n" if kind == "multiple" else kind
        parts.append(timing.table([label, *header], rows))
    own_class = [case for case in cases if case.sample in ROW_OR_RARE]
    rows = [
        _row("all", cases, scores),
        _row(f"row and rare, against {VRG} alone", own_class, scores, [VRG]),
    ]
    return "\n".join([*parts, timing.table(["cases", *header], rows)])


def named_rows(scores):
    solvers, rows = [START, JZO, BASELINE, VRG], []
    for job in named.JOBS:
        runs = [(job.name, 0 if s == START else job.budgets[0], s) for s in solvers]
        found = [
            [scores[*run, seed] for seed in named.SEEDS if (*run, seed) in scores]
            for run in runs
        ]
        rows.append([job.name, f"{job.budgets[0]:,}", *map(median, found)])
    title = f"## Named problems: the median of {len(named.SEEDS)} keys\n\n"
    return title + timing.table(["problem", "budget", *solvers], rows)
