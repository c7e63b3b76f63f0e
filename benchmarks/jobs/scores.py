"""The score of every run, kept as one line of JSON each."""

import json
import sys
import time

from benchmarks import timing
from benchmarks.jobs.job import score_of_run

PEERS_FILE = timing.RESULTS / "jobs_peers.jsonl"
JZO_FILE = timing.RESULTS / "jobs_jzo.jsonl"
BASELINE_FILE = timing.RESULTS / "jobs_baseline.jsonl"


def _rounded(score):
    if isinstance(score, dict):
        return {name: _rounded(part) for name, part in score.items()}
    if isinstance(score, list):
        return list(map(_rounded, score))
    return float(f"{float(score):.6g}")


class Scores(dict):
    """Maps (job, budget, solver, seed) to a score. A later line replaces an earlier."""

    def __init__(self, path):
        self.path = path
        lines = path.read_text().splitlines() if path.exists() else []
        super().__init__((tuple(row[:-1]), row[-1]) for row in map(json.loads, lines))

    def add(self, run, score):
        """Writes at once, so that an interrupted benchmark loses one run at most."""
        self[run] = _rounded(score)
        with self.path.open("a") as file:
            file.write(self._line(run))

    def tidy(self):
        """Sorts the file, and drops the lines that were replaced."""
        self.path.write_text("".join(map(self._line, sorted(self))))

    def of(self, job, budget, solver, seeds):
        runs = ((job.name, budget, solver, seed) for seed in seeds)
        return [self[run] for run in runs if run in self]

    def _line(self, run):
        return json.dumps([*run, self[run]], separators=(",", ":")) + "\n"


def record(store, run, job, solve):
    _, budget, _, seed = run
    started = time.process_time()
    store.add(run, score_of_run(job.problem, solve, budget, seed))
    seconds = time.process_time() - started
    shown = store[run]["value"] if job.problem.tracks_progress else store[run]
    print(*run, shown, f"({seconds:.1f} s)", file=sys.stderr)
