"""The tables of jobs whose answers can break a limit."""

import json

import numpy as np

from benchmarks import timing
from benchmarks.call_centre.simulator import SERVICE_LEVEL
from benchmarks.jobs import constrained, limits, report
from benchmarks.jobs.report import JZO, NOT_RUN, PEER_SEEDS, START


def _ranked_values(scores, budget, maximise):
    """Values with the median of the ranking, or None if the median run breaks a limit.

    A broken run ranks last, so it takes the value of the worst run that is not.
    """
    met = [limits.value_of(score) for score in scores if limits.is_met(score, budget)]
    if 2 * len(met) <= len(scores):
        return None
    return met + [min(met) if maximise else max(met)] * (len(scores) - len(met))


def _cell(scores, budget, maximise):
    if not scores:
        return NOT_RUN
    breaks = sum(not limits.is_met(score, budget) for score in scores)
    note = f" ({breaks} of {len(scores)} broken)" if breaks else ""
    if values := _ranked_values(scores, budget, maximise):
        return f"{np.median(values):.5g}{note}"
    return f"~~{np.median(list(map(limits.value_of, scores))):.5g}~~{note}"


def is_job_level(job, budget, start, own, peers):
    maximise = job.problem.maximise
    own, *peers = (_ranked_values(runs, budget, maximise) for runs in [own, *peers])
    if not own or not any(peers):
        return bool(own)
    start = list(map(limits.value_of, start))
    return report.is_level(start, own, filter(None, peers), maximise)


def _call_centre(seeds, ours):
    job = constrained.CALL_CENTRE
    best = json.loads((timing.RESULTS / "call_centre.json").read_text())

    def row(label, cost, service, error):
        over = cost / best["cost"] - 1
        return [label, f"{service:.4f} ± {error:.4f}", f"{cost:,.0f}", f"{over:+.1%}"]

    rows = [row("long search", best["cost"], best["service"], best["service_stderr"])]
    for seed in seeds:
        for score in ours.of(job, *job.budgets, JZO, [seed]):
            service = SERVICE_LEVEL - score["excess"][0]
            error = score["deviation"][0] / np.sqrt(constrained.CALL_CENTRE_DAYS)
            rows.append(row(f"{JZO}, seed {seed}", score["value"], service, error))
    return timing.table([job.name, "service", "cost", "over the best"], rows)


def real_jobs(stage, families, seeds, ours, theirs):
    """`families` maps a name to its (job, budget) pairs."""
    cases = [case for cases in families.values() for case in cases]
    names = list(dict.fromkeys(peer for job, _ in cases for peer in job.peers))
    rows, verdicts = [], []
    for job, budget in cases:
        start = theirs.of(job, 0, START, [0])  # the same for every seed
        own = ours.of(job, budget, JZO, seeds)
        peers = [theirs.of(job, budget, name, PEER_SEEDS) for name in names]
        maximise, verdict = job.problem.maximise, ""
        if start and own and any(peers):
            verdicts.append(is_job_level(job, budget, start, own, peers))
            verdict = "yes" if verdicts[-1] else "**no**"
        label = f"{job.name} {'↑' if maximise else '↓'}"
        cells = [_cell(scores, budget, maximise) for scores in [start, own, *peers]]
        rows.append([label, f"{budget:,}", *cells, verdict])
    parts = [
        f"## {stage.capitalize()}\n\n{limits.RULE} A median that breaks one is struck "
        f"out, and is never level. Otherwise {report.RULE}\n",
        timing.table(["job", "budget", START, JZO, *names, "level or ahead"], rows),
        f"Level or ahead on {sum(verdicts)} of {len(verdicts)}.\n",
    ]
    if any(job is constrained.CALL_CENTRE for job, _ in cases):
        parts.append(_call_centre(seeds, ours))
    return "\n".join(parts)
