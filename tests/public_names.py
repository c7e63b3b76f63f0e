"""Lists the public names, arguments and fields of the jzo that is imported.

`python -m tests.public_names` prints the list, for tests/fixtures at a release.
"""

import dataclasses
import inspect
import json

import jzo

MODULES = jzo, jzo.baselines, jzo.plot, jzo.schedules, jzo.theory


def parameters(function):
    """In order. A `*` marks those that can only be passed by name."""
    return [
        "*" * (one.kind is one.KEYWORD_ONLY)
        + name
        + "=" * (one.default is not one.empty)
        for name, one in inspect.signature(function).parameters.items()
    ]


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    own = [base for base in kind.__mro__ if base.__module__.startswith("jzo")]
    names = {field.name for field in fields} | {n for base in own for n in vars(base)}
    return sorted(name for name in names if not name.startswith("_"))


def handed_out():
    """The types of what users get without naming them."""
    solvers = jzo.auto(), jzo.vrg_zo(0.1, 0.1, 2), jzo.vrsqn_zo(0.1, 0.1, 2)
    reports = []
    options = {"key": 0, "max_iters": 1, "solver": solvers[1]}
    result = jzo.minimize(abs, 1.0, callback=reports.append, **options)
    return {
        "Ask": type(jzo.AskTell(1.0, **options).ask()),
        "History": type(result.history),
        "Info": type(reports[0].info),
        "Report": type(reports[0]),
        "State": type(result.state).__base__,
        "Stationarity": inspect.signature(jzo.stationarity).return_annotation,
    }, solvers


def listing():
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in MODULES
        for name in module.__all__
    }
    kinds, solvers = handed_out()
    found = {}
    for name, member in (public | kinds).items():
        found[name] = parameters(member) if inspect.isfunction(member) else []
        for field in members(member) if inspect.isclass(member) else ():
            value = getattr(member, field, None)
            is_method = inspect.isfunction(value)
            found[f"{name}.{field}"] = parameters(value) if is_method else []
    for kind in jzo.AskTell, jzo.Problem:
        found[f"jzo.{kind.__name__}"] = parameters(kind)
    for solver in solvers:
        for method in "init", "update", "answer":
            found[f"{solver.name}.{method}"] = parameters(getattr(solver, method))
    return found


if __name__ == "__main__":
    rows = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(listing().items()))
    print("{\n" + ",\n".join(rows) + "\n}")
