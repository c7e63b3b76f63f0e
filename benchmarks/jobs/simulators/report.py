"""The table of the simulators: how low each solver ends, and how soon."""

import numpy as np

from benchmarks import timing
from benchmarks.jobs import report
from benchmarks.jobs.job import SHORTENED
from benchmarks.jobs.limits import TOLERANCE
from benchmarks.jobs.report import JZO, NOT_RUN, PEER_SEEDS, START

NEAR = 0.01
RULE = (
    f"A point is feasible if it is beyond no limit by more than {TOLERANCE:g} of that "
    "limit. A cell has the median value, and in brackets the median number of calls "
    f"to a feasible point within {NEAR:.0%} of the best gain of any run. An answer "
    f"that is not feasible counts as the start. {report.RULE} "
) + " ".join(f"{name} gets {most} calls at most." for name, most in SHORTENED.items())


def _values(scores, start):
    return [s["value"] if s["excess"] <= TOLERANCE else start["value"] for s in scores]


def is_job_level(job, budget, start, own, others):
    own, *others = (_values(scores, start[0]) for scores in [own, *others])
    return report.is_level([start[0]["value"]], own, others, maximise=False)


def calls_to(target, score):
    return next((call for call, value in score["progress"] if value <= target), np.inf)


def _cell(scores, start, target):
    if not scores:
        return NOT_RUN
    calls = np.median([calls_to(target, score) for score in scores])
    note = f"{calls:,.0f}" if calls < np.inf else "never"
    if breaks := sum(score["excess"] > TOLERANCE for score in scores):
        note += f"; {breaks} of {len(scores)} broken"
    return f"{np.median(_values(scores, start)):.5g} ({note})"


def real_jobs(stage, families, seeds, ours, theirs):
    """`families` maps a name to its (job, budget) pairs."""
    rows = []
    for job, budget in (case for cases in families.values() for case in cases):
        start, own = theirs.of(job, 0, START, [0]), ours.of(job, budget, JZO, seeds)
        found = {name: theirs.of(job, budget, name, PEER_SEEDS) for name in job.peers}
        peers = list(filter(None, found.values()))
        if not (start and peers):
            continue
        first = start[0]["value"]
        best = min(min(_values(runs, start[0])) for runs in [own, *peers] if runs)
        target = best + NEAR * (first - best)
        cells = [f"{name} {_cell(found[name], start[0], target)}" for name in found]
        verdict = ""
        if own:
            verdict = (
                "yes" if is_job_level(job, budget, start, own, peers) else "**no**"
            )
        row = [job.name, f"{budget:,}", f"{first:.5g}", _cell(own, start[0], target)]
        rows.append([*row, "; ".join(cells), verdict])
    header = ["job", "budget", START, JZO, "peers", "level or ahead"]
    return f"## {stage.capitalize()}\n\n{RULE}\n\n" + timing.table(header, rows)
