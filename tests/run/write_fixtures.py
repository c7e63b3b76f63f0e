"""Writes the fixtures of the present format. See tests/fixtures/README.md."""

import json
import pathlib
import sys

from jzo._run.checkpoint.saves import FORMAT_VERSION
from tests.run import released
from tests.run.victim import solve
from tests.support import ROOT

NAMES = "auto", "blackbox", "from_optax", "limits", "surrogate", "vrsqn_zo", "whole"


def write(parent):
    folder, expected = pathlib.Path(parent) / f"format-{FORMAT_VERSION}", {}
    folder.mkdir()  # it must be new: a fixture is never made again
    for name in NAMES:
        result = solve(name, checkpoint=folder / name)
        expected[name] = {
            "x": result.x.tolist(),
            "fun": float(result.fun),
            "initial_fun": float(result.initial_fun),
            "num_evals": int(result.num_evals),
            "later": solve(name, resume=result, max_iters=26).state.x.tolist(),
        }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    released.write(folder.with_name(f"blackbox-{FORMAT_VERSION}"))


if __name__ == "__main__":
    write(sys.argv[1] if sys.argv[1:] else ROOT / "tests" / "fixtures")
