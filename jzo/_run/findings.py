"""What a run's first calls found, kept so that resuming it repeats none of them."""

import json
import math
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jzo._core.layout import Layout
from jzo._core.pytree import is_traced
from jzo._objective.replies import as_form, from_form
from jzo._run.checkpoint.store import Store
from jzo._run.records import FirstCalls, RunConfig
from jzo._run.result import Result

# The saves cannot hold it: it is needed to make the run that they are loaded into.
_NAME = "first-calls.json"


class Findings(NamedTuple):
    num_evals: int = 0
    seconds: float = math.nan  # for one evaluation
    outputs: Layout | None = None

    @property
    def first_calls(self) -> FirstCalls | None:
        if not self.num_evals:
            return None
        return FirstCalls(np.int32(self.num_evals), np.float32(self.seconds))


def of_first_process(found: Findings | None) -> Findings | None:
    """Processes that share a run must plan alike."""
    mine = np.array((-1, 0) if found is None else found[:2], np.float32)
    num_evals, seconds = multihost_utils.broadcast_one_to_all(mine).tolist()
    return None if num_evals < 0 else Findings(int(num_evals), seconds)


def _in_folder(store: Store) -> Findings | None:
    try:
        kept = json.loads((store.folder / _NAME).read_text())
        seconds = float(kept["seconds"] or math.nan)
        return Findings(int(kept["num_evals"]), seconds, from_form(kept["outputs"]))
    except (LookupError, OSError, TypeError, ValueError):
        return Findings() if any(store.folder.glob("save-*")) else None


def recalled(store: Store | None, resume: Result | None) -> Findings | None:
    """Those of the run that is being resumed. None for a new run."""
    found = None if store is None else _in_folder(store)
    if store is not None and store.is_shared:
        found = of_first_process(found)
    if resume is None or is_traced(resume):
        return found
    if found is not None:
        return found._replace(outputs=found.outputs or resume._outputs)
    if (first_calls := resume._first_calls) is None:
        return Findings() if resume.num_iters > 0 else None
    return Findings(
        int(first_calls.num_evals), float(first_calls.seconds), resume._outputs
    )


def keep(store: Store, config: RunConfig) -> None:
    if config.first_calls is None or (store.is_shared and jax.process_index()):
        return
    seconds = float(config.first_calls.seconds)
    kept = {
        "num_evals": int(config.first_calls.num_evals),
        "seconds": seconds if seconds > 0 else None,
        "outputs": config.outputs and as_form(config.outputs),
    }
    text, path = json.dumps(kept) + "\n", store.folder / _NAME
    try:
        if not path.exists() or path.read_text(errors="replace") != text:
            draft = path.with_suffix(".tmp")
            draft.write_text(text)
            draft.replace(path)
    except OSError:
        pass  # if the folder is unusable, the first save says why
