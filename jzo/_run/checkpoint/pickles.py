"""What a pickled `AskTell` holds.

A pickle names each class and its fields. Those of the default's search change from
release to release, so a solver that asks and tells has its state held as named arrays.
"""

from typing import Any

import jax

from jzo._run.checkpoint import snapshot
from jzo._run.checkpoint.former import formats
from jzo._run.checkpoint.former.ask import dialogue_with
from jzo._run.checkpoint.former.names import Retired
from jzo._run.checkpoint.former.rules import ASK, ask_in
from jzo._run.checkpoint.saves import FORMAT_VERSION
from jzo._run.host.dialogue import Dialogue, on_host
from jzo._run.records import Run, RunConfig
from jzo._sampling.sampler import Sampler
from jzo._solvers.default.resuming import limits_of
from jzo._solvers.saved import arrays_of
from jzo._solvers.startup import blank_state
from jzo._solvers.state import State, common_fields


def packed(dialogue: Dialogue) -> dict[str, Any]:
    # JAX arrays would lose float64 on the way back.
    config, run, told = jax.device_get((dialogue.config, dialogue.run, dialogue.told))
    arrays = None
    if config.solver._asks_and_tells:
        arrays = snapshot.joined(arrays_of(run.state), run)
        if (ask := getattr(dialogue, "former_ask", None)) is not None:
            arrays |= {ASK + name: array for name, array in ask._asdict().items()}
        bare = State(**common_fields(run.state)).replace(sampler=Sampler())
        run = run.replace(state=bare)
    return {"held": (config, run, told), "arrays": arrays, "format": FORMAT_VERSION}


def unpacked(pickled: dict[str, Any]) -> Dialogue:
    (config, run, told), arrays = pickled["held"], pickled.get("arrays")
    if (version := pickled.get("format", 1)) > FORMAT_VERSION:
        raise ValueError(
            f"This AskTell was pickled in format version {version}, newer than the "
            f"{FORMAT_VERSION} that this jzo reads. Upgrade jzo."
        )
    if version == 1:
        config, run = formats.from_pickle_1(config, run)
    if isinstance(run.state, Retired):
        (config, arrays), told = formats.from_retired_pickle(config, run, told), ()
    if arrays is not None:
        fresh = on_host(_at_its_start, config.solver)(config, run)
        run = snapshot.rebuilt(arrays, config, fresh)
    return dialogue_with(ask_in(arrays or {}), config, run, told)


def _at_its_start(config: RunConfig, run: Run) -> Run:
    """With the state that this release would begin the run with."""
    old, solver = run.state, config.solver
    sampler, _ = solver.plan(config.space, old.layout, *limits_of(old))
    blank = blank_state(old.layout, run.start, old.fixed, old.key, old.budget, sampler)
    return run.replace(state=solver.start(config.space, blank))
