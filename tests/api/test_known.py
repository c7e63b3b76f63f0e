"""Evaluations from before a run, in each of their forms."""

import functools
import json

import numpy as np
import pandas
import pytest

import jzo

POINTS = np.random.default_rng(0).uniform(-2, 3, (20, 2))
X0 = {"gain": 0.0, "coil": {"turns": 0.0}}


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2


def named(x):
    return bowl([x["gain"], x["coil"]["turns"]])


def limited(x):
    return named(x), {"heat": x["coil"]["turns"], "note": 1.0}


VALUES = np.array(list(map(bowl, POINTS)))
TREES = [{"gain": a, "coil": {"turns": b}} for a, b in POINTS]
FRAME = pandas.DataFrame(
    {"value": VALUES, "gain": POINTS[:, 0], "coil.turns": POINTS[:, 1], "who": "me"}
)
COOL = {"subject_to": jzo.box(None, {"heat": 1})}


def run(fn, x0, known, solve=jzo.minimize, **options):
    options = {"key": 0, "max_evals": 12, "known": known} | options
    return solve(jzo.blackbox(fn), x0, **options)


def read(fn, x0, known, **options):
    """The points and rows that a run begins with, best last, and its incumbent."""
    state = run(fn, x0, known, max_iters=0, **options).state
    trials = state.trials.taken(slice(int(state.trials.count)))
    return trials.points.tolist(), trials.rows.tolist(), state.incumbent.point.tolist()


def test_they_cost_nothing_and_save_evaluations(compilations):
    calls = []
    warm = run(
        lambda x: calls.append(x) or bowl(x), [0, 0], (POINTS, VALUES), max_evals=20
    )
    assert bowl(warm.x) < VALUES.min() / 50
    assert (len(calls), warm.initial_fun, compilations) == (warm.num_evals, 13, [])


def test_every_form_says_the_same():
    expected = read(named, X0, (TREES, list(VALUES)))
    assert expected[2] == POINTS[VALUES.argmin(), ::-1].tolist()
    stacked = {"gain": POINTS[:, 0], "coil": {"turns": POINTS[:, 1]}}
    for known in [
        (stacked, VALUES),
        (iter(TREES), map(named, TREES)),
        FRAME,
        FRAME.iloc[:, ::-1].astype(str),
        (FRAME.iloc[:, 1:], FRAME["value"][::-1]),
    ]:
        assert read(named, X0, known) == expected
    assert read(named, X0, None, solver=jzo.surrogate(known=FRAME)) == expected


@pytest.mark.parametrize("labels", [["x[1]", "x[0]"], [1, 0], ["b", "a"]])
def test_the_entries_of_an_array_or_a_series_go_by_label(labels):
    x0 = pandas.Series({"a": 0.0, "b": 0.0}) if "a" in labels else [0.0, 0.0]
    frame = pandas.DataFrame(POINTS[:, ::-1], columns=labels)
    expected = read(bowl, [0, 0], (POINTS, VALUES))
    for known in frame.assign(value=VALUES), (frame, VALUES):
        assert read(lambda x: 0.0, x0, known) == expected


def test_only_whole_points_in_the_set_count_and_failures_are_kept():
    known = [[9, 0], [0.5, 0], [1, 0], [2, 0], [3, 0]], [-5, -4, 2, None, 1]
    options = {"constraint": jzo.box(0, 5), "integer": True}
    points, rows, best = read(bowl, [0, 0], known, **options)
    assert (points, rows, best) == (
        [[2, 0], [1, 0], [3, 0]],
        [[np.inf], [2], [1]],
        [3, 0],
    )
    with pytest.warns(UserWarning, match="No point of known"):
        read(bowl, [0, 0], ([[9, 0]], [1]), **options)


def test_of_too_many_the_best_are_kept():
    values = np.random.default_rng(0).permutation(1000)
    rows = read(lambda x: 0.0, 0.0, (values / 7, values))[1]
    assert np.ravel(rows).tolist() == list(range(256))[::-1]


def test_a_search_without_a_model_still_begins_at_the_best():
    known = np.outer([1, 5], np.ones(300)), [300 * 16, 0]
    result = run(lambda x: ((x - 5) ** 2).sum(), np.zeros(300), known, max_evals=100)
    assert result.fun < 1e-20


def test_under_limits_the_best_is_one_that_meets_them():
    expected = read(limited, X0, (TREES, list(map(limited, TREES))), **COOL)
    best = np.where(POINTS[:, 1] <= 1, VALUES, np.inf).argmin()
    assert expected[2] == POINTS[best, ::-1].tolist() != read(named, X0, FRAME)[2]
    assert read(limited, X0, FRAME.assign(heat=POINTS[:, 1]), **COOL) == expected
    assert read(limited, X0, FRAME, has_aux=True) == read(named, X0, FRAME)


def test_a_fit_takes_residuals():
    def misfit(x):
        return np.array([x[0] - 1, x[1] - 2, x[0] * x[1] - 2])

    fit = functools.partial(read, misfit, [0, 0], solve=jzo.least_squares)
    table = np.array(list(map(misfit, POINTS)))
    expected = fit((POINTS, table))
    assert expected[1][-1][0] == (table**2).sum(1).min()
    frame = pandas.DataFrame({"x": list(POINTS), "residuals": list(table)})
    assert fit(frame) == fit((POINTS, table.tolist())) == expected
    with pytest.raises(ValueError, match="which is the residuals"):
        fit((POINTS, VALUES))


@pytest.mark.parametrize("solve", [jzo.minimize, jzo.least_squares])
def test_a_log_gives_its_calls_however_it_was_saved(solve, tmp_path):
    log, calls = tmp_path / "calls.jsonl", []
    logged = jzo.blackbox(lambda x: calls.append(x) or limited(x), log=log)
    solve(logged, X0, key=1, max_evals=15, **COOL)
    again = functools.partial(read, limited, X0, solve=solve, **COOL)
    expected, text = again((calls, list(map(limited, calls)))), log.read_text()
    shuffled = (
        json.dumps(json.loads(one), sort_keys=True) for one in text.splitlines()
    )
    for content in [
        text.encode("utf-16"),
        text.replace("\n", "\r").encode("utf-8-sig"),
        (text + '\n{"point": {"co').encode(),
        "\r\n".join(shuffled).encode(),
    ]:
        log.write_bytes(content)
        assert again(log) == expected
        assert log.read_bytes() == content
    assert again(pandas.read_json(log, lines=True, precise_float=True)) == expected
    log.write_text(text.replace("}\n", ",}\n", 1))
    with pytest.raises(ValueError, match="not a logged call"):
        again(log)
    log.write_text("")
    with pytest.warns(UserWarning, match="holds no calls"):
        run(named, X0, log)
    log.write_text(text)
    with pytest.raises(ValueError, match=r"Line 1 .* no `point\.other`"):
        run(lambda x: 0.0, {"other": 1.0}, str(log))


def test_calls_with_other_frozen_values_are_left_out(tmp_path):
    options = {"frozen": {"gain": True}, "key": 0, "max_evals": 9}
    jzo.minimize(jzo.blackbox(named, log=tmp_path / "log"), X0, **options)
    assert read(named, X0, tmp_path / "log", **options)[0]
    for known in tmp_path / "log", FRAME:
        with pytest.warns(UserWarning, match="leaves that do not move"):
            result = run(named, X0 | {"gain": 9.0}, known, max_iters=0, **options)
        assert result.state.incumbent.value == np.inf


@pytest.mark.parametrize(
    ("known", "options", "words"),
    [
        (3, {}, "a pandas DataFrame or the path"),
        ((TREES, VALUES[1:]), {}, "each of its 19 values"),
        ((TREES, []), {}, "no values"),
        (([{"gain": 1}], [1]), {}, "structure of x0"),
        ((TREES, ["high"] * 20), {}, "index 0 is not"),
        ((TREES, VALUES), COOL, "subject_to needs them"),
        (FRAME, COOL, "no column `heat`"),
        (FRAME.drop(columns="gain"), {}, "no column `gain`"),
        (FRAME.drop(columns="value"), {}, "no column `value`"),
        (FRAME.rename(columns={"who": "gain"}), {}, "several columns `gain`"),
        (FRAME.assign(gain="1,5"), {}, "'1,5' at the index 0"),
        (FRAME.assign(gain=np.nan), {}, "row 0"),
        ((FRAME[1:], pandas.Series(VALUES[1:])), {}, "different indexes"),
        (__file__, {}, "Line 1 .* not a logged call"),
        (FRAME, {"solver": jzo.vrg_zo(0.1, 0.1, 2)}, "needs the default solver"),
        (FRAME, {"solver": jzo.surrogate(known=FRAME)}, "twice"),
    ],
)
def test_bad_ones_are_explained(known, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(limited if options is COOL else named, X0, known, **options)


def test_a_sweep_refuses_them():
    with pytest.raises(TypeError, match="sweep does not take known="):
        jzo.sweep(named, X0, solver=jzo.auto, settings=[{}], seeds=1, known=FRAME)
