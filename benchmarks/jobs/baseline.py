"""jzo beside the stored scores of release 0.2."""

import functools

from benchmarks.jobs.report import BASELINE, JZO, PEER_SEEDS, START


def verdict(is_level, own, before):
    """`is_level(scores, others)` is the rule for "level or ahead", used both ways."""
    keeps_up, kept_up = is_level(own, [before]), is_level(before, [own])
    return "level" if keeps_up == kept_up else "better" if keeps_up else "worse"


def summary(verdicts):
    """`verdicts` maps each job's label to its verdict."""
    level = sum(found == "level" for found in verdicts.values())
    lines = [f"Against {BASELINE}: level on {level} of {len(verdicts)}.\n"]
    for kind in "worse", "better":
        labels = [label for label, found in verdicts.items() if found == kind]
        lines.append(f"- {kind.capitalize()} on {len(labels)}. {'; '.join(labels)}")
    return "\n".join(map(str.rstrip, lines)) + "\n"


def real_jobs(cases, seeds, is_level, ours, theirs, released):
    """`is_level(job, budget, start, scores, others)` is the stage's own rule."""
    verdicts = {}
    for job, budget in cases:
        start = theirs.of(job, 0, START, PEER_SEEDS)
        own = ours.of(job, budget, JZO, seeds)
        before = released.of(job, budget, BASELINE, seeds)
        if start and own and before:
            rule = functools.partial(is_level, job, budget, start)
            verdicts[f"{job.name} at {budget:,}"] = verdict(rule, own, before)
    return summary(verdicts)
