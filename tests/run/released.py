"""Black-box runs that each release leaves behind as fixtures, and what it reported.

It uses only public names, so that any release can run it. See tests/fixtures/README.md.
"""

import json
import pathlib
import pickle
import sys

import numpy as np

import jzo

X0 = {"rate": 0.5, "shift": np.array([1.0, -1.0])}
# The rate's bounds are so far apart that it is searched by its logarithm.
BOX = jzo.box({"rate": 1e-4, "shift": -2}, {"rate": 10.0, "shift": 2})
USUAL = {"key": 0, "constraint": BOX, "max_evals": 120}
LIMITS = {"subject_to": jzo.box({"total": 1.0})}
KNOWN = [{"rate": 0.02, "shift": np.array([0.4, 0.2])}, X0 | {"rate": 3.0}]


def smooth(x):
    return float(np.log(x["rate"] / 0.01) ** 2 + ((x["shift"] - 0.3) ** 2).sum())


def seeded(x, seed):
    return smooth(x) + 0.1 * np.random.default_rng(seed).standard_normal()


def limited(x):
    return smooth(x), {"total": x["shift"].sum()}


class Outage(Exception):
    pass


def failing_after(count):
    calls = iter(range(count))

    def fun(x):
        if next(calls, None) is None:
            raise Outage
        return smooth(x)

    return fun


def paper():
    return jzo.vrg_zo(0.01, 1e-5, 4)


def report(result):
    return {
        "x": [float(result.x["rate"]), *result.x["shift"].tolist()],
        "fun": float(result.fun),
        "fun_stderr": float(result.fun_stderr),
        "num_iters": int(result.num_iters),
        "num_evals": int(result.num_evals),
        "status": result.status.name,
        "values": result.history.value[: int(result.history.size)].tolist(),
    }


def tell_once(run, fun=smooth):
    ask = run.ask()
    calls = zip(ask.points, ask.seeds, strict=True)
    run.tell(ask, [seeded(*call) if fun is seeded else fun(call[0]) for call in calls])
    return ask


def minimized(fun, log=None, **options):
    try:
        return report(jzo.minimize(jzo.blackbox(fun, log=log), X0, **USUAL | options))
    except Outage as error:
        return report(error.result)


def left_open(path, tells, fun=smooth, **options):
    """Pickles an `AskTell` that has given out one more ask than it was told."""
    run, asks = jzo.AskTell(X0, **USUAL | options), []
    while len(asks) < tells and not run.done:
        asks.append(tell_once(run, fun))
    found = report(run.result())
    found["seeds"] = sorted({seed for ask in asks for seed in ask.seeds})
    found["told"] = sum(map(len, asks))
    if not run.done:
        ask = run.ask()
        points = [[float(x["rate"]), *x["shift"].tolist()] for x in ask.points]
        found["ask"] = {"id": ask.id, "points": points, "seeds": ask.seeds}
    if "checkpoint" not in options:
        path.write_bytes(pickle.dumps(run))
    return found


def known_solver():
    return jzo.surrogate(known=(KNOWN, [smooth(x) for x in KNOWN]))


WRITERS = {
    "model": lambda path: minimized(failing_after(41), checkpoint=path),
    "limits": lambda path: minimized(limited, checkpoint=path, **LIMITS),
    "ask-tell": lambda path: left_open(path, 15, checkpoint=path),
    "ask-tell.pickle": lambda path: left_open(path, 15),
    "noisy.pickle": lambda path: left_open(path, 25, seeded),
    "descent.pickle": lambda path: left_open(path, 21, max_evals=20_000),
    "finished.pickle": lambda path: left_open(path, 999, seeded, max_evals=41),
    "known.pickle": lambda path: left_open(path, 4, solver=known_solver()),
    "vrg_zo.pickle": lambda path: left_open(path, 3, solver=paper()),
    "interrupted.jsonl": lambda path: minimized(failing_after(41), path),
    "noisy.jsonl": lambda path: minimized(seeded, path),
    "limits.jsonl": lambda path: minimized(limited, path, **LIMITS),
    "vrg_zo.jsonl": lambda path: minimized(seeded, path, solver=paper(), max_evals=30),
}


def write(folder, *names):
    folder = pathlib.Path(folder).absolute()
    folder.mkdir()  # it must be new: a fixture is never made again
    reported = {name: WRITERS[name](folder / name) for name in names or WRITERS}
    lines = (f' "{name}": {json.dumps(one)}' for name, one in reported.items())
    (folder / "reported.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(*sys.argv[1:])
