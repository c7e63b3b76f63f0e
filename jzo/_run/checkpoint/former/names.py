"""Lets pickles of earlier releases find their classes, which they name by module."""

import functools
import importlib
import sys
import types
from typing import Any

import numpy as np

from jzo._core.pytree import PyTree, is_array, is_number

# A module of release 0.1, and those that now hold its classes.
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
    "_staging.fingerprint": ["_compile.fingerprint"],
    "_staging.function": ["_compile.function"],
    "_staging.staged": ["_compile.staged"],
    "_stationarity": ["_api.stationarity"],
    "_sweep.result": ["_api.sweep.result"],
}
_RENAMED = {"Space": "ScaledSpace", "Task": "RunConfig", "Watch": "StopState"}
# The packages of the rules that `auto` and `surrogate` had, and their modules.
_RETIRED = {
    "_adaptive": "average levels metric pace secant",
    "_solvers.auto": (
        "bfgs calibration descent differences evolution groups incumbent metric noise "
        "residual route schedule solver state step_size sweep"
    ),
    "_solvers.search": "calibration groups incumbent sweep",
    "_solvers.sqp": (
        "best solver state stencil subproblem surface tracking trust_region"
    ),
    "_solvers.surrogate": (
        "archive average design duels kernel known region search solver"
    ),
}


class Retired:
    """Stands for a class of those rules, of which a migration reads only the fields."""

    def __new__(cls, *_: Any) -> "Retired":  # a named tuple is given its entries
        return super().__new__(cls)

    @property
    def x(self) -> PyTree:
        """That of the state in a pickled `Result`."""
        fields = vars(self)
        return fields["layout"].unflatten(fields["point"], fields["fixed"])

    def arrays(self) -> dict[str, np.ndarray]:
        """By dotted name, as the checkpoints of its time had them."""
        found: dict[str, np.ndarray] = {}
        for name, field in vars(self).items():
            if isinstance(field, Retired):
                found |= {f"{name}.{k}": one for k, one in field.arrays().items()}
            elif is_array(field) or is_number(field):
                found[name] = np.asarray(field)
        return found


@functools.cache
def _stand_in(module: str, name: str) -> type[Retired]:
    if not name[0].isupper():
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return type(name, (Retired,), {"__module__": module})


def _add_module(name: str, contents: dict[str, object]) -> None:
    module = sys.modules.setdefault(f"jzo.{name}", types.ModuleType(f"jzo.{name}"))
    vars(module).update(contents)


def install() -> None:
    for former, homes in _MOVED.items():
        modules = [importlib.import_module(f"jzo.{home}") for home in homes]
        names = {name: one for home in modules for name, one in vars(home).items()}
        names |= {old: names[new] for old, new in _RENAMED.items() if new in names}
        _add_module(former, {k: v for k, v in names.items() if not k.startswith("__")})
    for package, members in _RETIRED.items():
        for name in package, *(f"{package}.{one}" for one in members.split()):
            stand_in = functools.partial(_stand_in, f"jzo.{name}")
            _add_module(name, {"__getattr__": stand_in})
