"""Lets pickles of release 0.1 find their classes, which they name by module."""

import importlib
import sys
import types

# A module of that release, and those that now hold its classes.
_MOVED = {
    "_budget": ["_core.budget"],
    "_host.ask_tell": ["_api.ask_tell"],
    "_host.blackbox": ["_objective.blackbox"],
    "_layout": ["_core.layout"],
    "_lbfgs": ["_solvers.lbfgs"],
    "_optax.gradient": ["_api.optax.gradient"],
    "_optax.lbfgs": ["_api.optax.lbfgs"],
    "_optax.solver": ["_api.optax.solver"],
    "_problem": ["_objective.problem"],
    "_pytree": ["_core.pytree"],
    "_run.checkpoint": ["_run.checkpoint.store"],
    "_run.status": ["_core.status"],
    "_run.task": ["_run.records"],
    "_settings": ["_solvers.settings"],
    "_solvers.base": ["_solvers.state", "_solvers.interface"],
    "_space": ["_sets.scaled_space"],
    "_stationarity": ["_api.stationarity"],
    "_sweep.result": ["_api.sweep.result"],
}
_RENAMED = {"Space": "ScaledSpace", "Task": "RunConfig", "Watch": "StopState"}
# The parts of that release's `auto`, of which a migration reads only the fields.
_RETIRED = "Average", "Levels", "Metric", "Pace", "Secant"


def _add_module(name: str, contents: dict[str, object]) -> None:
    module = sys.modules.setdefault(f"jzo.{name}", types.ModuleType(f"jzo.{name}"))
    vars(module).update(contents)


def install() -> None:
    for former, homes in _MOVED.items():
        modules = [importlib.import_module(f"jzo.{home}") for home in homes]
        names = {name: one for home in modules for name, one in vars(home).items()}
        names |= {old: names[new] for old, new in _RENAMED.items() if new in names}
        _add_module(former, {k: v for k, v in names.items() if not k.startswith("__")})
    for name in _RETIRED:
        _add_module(f"_adaptive.{name.lower()}", {name: types.SimpleNamespace})
