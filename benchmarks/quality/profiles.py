"""Tables and data profiles from the recorded gaps."""

import collections
import functools

import numpy as np

from benchmarks import timing
from benchmarks.jobs import baseline, report
from benchmarks.quality import cases

AUTO = "jzo.auto"
TOLERANCES = 1e-2, 1e-3
FLOOR = 1e-10  # two gaps below it are a tie


def _by_solver(records, wanted):
    found = collections.defaultdict(dict)
    for (solver, case), gaps in records.items():
        if wanted(case):
            found[solver][case] = gaps
    return found


def _medians(runs, chosen):
    """For each case but its seed, the median final gap of the `chosen` runs."""
    finals = collections.defaultdict(list)
    for case in sorted(chosen):
        finals[case[:-1]].append(runs[case][-1])
    return np.maximum([np.median(gaps) for gaps in finals.values()], FLOOR)


def comparison(records, wanted):
    """`auto` against each peer, on the cases and seeds that both have run."""
    runs, rows = _by_solver(records, wanted), []
    for peer in sorted(runs.keys() - {AUTO}):
        for n in [*sorted({case.n for case in runs[peer]}), "all"]:
            shared = [c for c in runs[peer] if n in (c.n, "all") and c in runs[AUTO]]
            if n == "all" and len({case.n for case in shared}) == 1:
                continue
            ours, theirs = (_medians(runs[name], shared) for name in (AUTO, peer))
            within = [f"{sum(ours < t)} : {sum(theirs < t)}" for t in TOLERANCES]
            lower = f"{sum(ours < theirs)} : {sum(theirs < ours)}"
            rows.append([peer, n, len(ours), len(shared), lower, *within])
    header = ["peer", "n", "cases", "runs", "lower gap", "within 1e-2", "within 1e-3"]
    return timing.table(header, rows)


def by_function(records, wanted, solvers):
    """The median final gap on each function."""
    runs = _by_solver(records, wanted)
    shared = [case for case in runs[AUTO] if all(case in runs[s] for s in solvers)]
    rows = []
    for name in dict.fromkeys(case.name for case in shared):
        chosen = [case for case in shared if case.name == name]
        gaps = [np.median(_medians(runs[solver], chosen)) for solver in solvers]
        rows.append([name, *(f"{gap:.0e}" for gap in gaps)])
    return timing.table(["function", *solvers], rows)


def against_baseline(records, wanted):
    """`auto` beside release 0.2, by the rule of the real jobs. A start's gap is 1."""
    runs, solvers = _by_solver(records, wanted), (AUTO, report.BASELINE)
    shared = sorted(runs[AUTO].keys() & runs[report.BASELINE].keys())
    finals = collections.defaultdict(list)
    for case in shared:
        label = f"{case.name}, n = {case.n}, {case.noise}" + ", boxed" * case.boxed
        finals[label].append([runs[solver][case][-1] for solver in solvers])
    rule = functools.partial(report.is_level, [1], maximise=False)
    verdicts = {
        label: baseline.verdict(rule, *np.transpose(gaps))
        for label, gaps in finals.items()
    }
    tolerances, rows = (*TOLERANCES, 1e-6), []
    for solver in solvers:
        gaps = _medians(runs[solver], shared)
        within = [sum(gaps < tolerance) for tolerance in tolerances]
        rows.append([solver, len(gaps), f"{np.median(gaps):.1e}", *within])
    header = ["solver", "cases", "median gap", *(f"within {t:g}" for t in tolerances)]
    return timing.table(header, rows) + "\n" + baseline.summary(verdicts)


def draw(records, wanted, path):
    """The share of cases solved against evaluations, for each size and tolerance."""
    import matplotlib.pyplot as plt

    runs = _by_solver(records, wanted)
    solvers = [AUTO, *sorted(runs.keys() - {AUTO})]
    sizes = sorted({case.n for case in runs[AUTO]})
    marks = np.linspace(0, cases.EVALS_PER_VARIABLE, cases.NUM_MARKS + 1)
    figure, axes = plt.subplots(
        2, len(sizes), figsize=(10, 6), sharex=True, sharey=True, layout="constrained"
    )
    lines = {}
    for row, tolerance in zip(axes, TOLERANCES, strict=True):
        for ax, n in zip(row, sizes, strict=True):
            kinds = {case[:-1] for case in runs[AUTO] if case.n == n}
            for index, solver in enumerate(solvers):
                chosen = {c: gaps for c, gaps in runs[solver].items() if c.n == n}
                if {case[:-1] for case in chosen} == kinds:  # a part would mislead
                    solved = (np.array(list(chosen.values())) < tolerance).mean(0)
                    style = {"color": f"C{index}", "lw": 3 if solver == AUTO else 1.3}
                    (lines[solver],) = ax.plot(marks, [0, *solved], **style)
            ax.set(title=f"n = {n}, gap below {tolerance:g}", ylim=(0, 1.02))
    figure.supxlabel("evaluations per variable")
    figure.supylabel("share of runs")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)
