"""The Markdown tables, and the rule for "level or ahead"."""

import numpy as np

from benchmarks import timing

JZO, BASELINE, START = "jzo", "jzo 0.2", "start"
MARGIN = 0.02
LARGE_BUDGET = 2000
PEER_SEEDS = range(100)  # all that are stored, however few jzo ran
NOT_RUN = "not run"
RULE = (
    "jzo is level or ahead if its median trails the best peer's by no more than "
    f"{MARGIN:.0%} of that peer's improvement on the start, or by no more than the "
    "standard error of that peer's seeds."
)


def is_level(start, ours, peers, maximise):
    """The spread of jzo's own seeds does not count: being erratic must not help it."""
    sign = -1 if maximise else 1
    best = min((sign * np.array(scores) for scores in peers), key=np.median)
    improvement = sign * np.median(start) - np.median(best)
    error = best.std(ddof=1) / np.sqrt(len(best)) if len(best) > 1 else 0
    allowed = max(MARGIN * improvement, error)
    return bool(sign * np.median(ours) - np.median(best) <= allowed)


def is_job_level(job, budget, start, own, others):
    return is_level(start, own, others, job.problem.maximise)


def median(scores):
    return f"{np.median(scores):.4g}" if scores else NOT_RUN


def real_jobs(stage, families, seeds, ours, theirs):
    """`families` maps a name to its (job, budget) pairs."""
    parts, verdicts = [f"## {stage.capitalize()} jobs\n\n{RULE}\n"], []
    for family, cases in families.items():
        names = list(dict.fromkeys(peer for job, _ in cases for peer in job.peers))
        rows = []
        for job, budget in cases:
            start = theirs.of(job, 0, START, PEER_SEEDS)
            own = ours.of(job, budget, JZO, seeds)
            peers = [theirs.of(job, budget, name, PEER_SEEDS) for name in names]
            maximise, verdict = job.problem.maximise, ""
            if start and own and any(peers):
                level = is_level(start, own, filter(None, peers), maximise)
                verdicts.append((budget, level))
                verdict = "yes" if level else "**no**"
            label = f"{job.name} {'↑' if maximise else '↓'}"
            medians = map(median, [start, own, *peers])
            rows.append([label, f"{budget:,}", *medians, verdict])
        header = [family, "budget", START, JZO, *names, "level or ahead"]
        parts.append(timing.table(header, rows))
    large = [level for budget, level in verdicts if budget >= LARGE_BUDGET]
    small = [level for budget, level in verdicts if budget < LARGE_BUDGET]
    parts.append(
        f"Level or ahead on {sum(large)} of {len(large)} at {LARGE_BUDGET:,} "
        f"evaluations or more, and on {sum(small)} of {len(small)} with fewer.\n"
    )
    return "\n".join(parts)


def suite(title, label, groups, peers, summary, ours, theirs, released):
    """One row a group. A solver gets a figure only if it ran all of the group."""

    def cell(scores, solver, jobs):
        gaps = [
            gap for job in jobs for gap in scores.of(job, *job.budgets, solver, [0])
        ]
        return f"{summary(gaps):.3g}" if gaps and len(gaps) == len(jobs) else NOT_RUN

    rows = [
        [name, len(jobs), cell(ours, JZO, jobs), cell(released, BASELINE, jobs)]
        + [cell(theirs, peer, jobs) for peer in peers]
        for name, jobs in groups.items()
    ]
    header = [label, "problems", JZO, BASELINE, *peers]
    return f"## {title}\n\n" + timing.table(header, rows)
