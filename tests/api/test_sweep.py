import dataclasses
import functools

import jax
import matplotlib.figure
import numpy as np
import pytest
import scipy.stats

import jzo
from jzo._api.sweep import run as sweep_run
from tests.support import noisy

X0 = np.array([1.0, -1.0], np.float32)
GRID = {
    "learning_rate": [1e-3, 0.1, 50.0],
    "smoothing": np.array([0.1, 2.0]),
    "batch_size": 8,
}


def sweep(**options):
    defaults = {
        "solver": jzo.vrg_zo,
        "settings": GRID,
        "seeds": [3, 4, 9],
        "max_evals": 2000,
    }
    return jzo.sweep(noisy, X0, **defaults | options)


@pytest.fixture(scope="module")
def runs():
    return sweep()


def test_each_run_is_the_one_that_minimize_makes(runs):
    assert runs.x.shape == (6, 3, 2)
    assert runs.success.all(1).tolist() == [True] * 4 + [False] * 2
    for i, j in np.ndindex(6, 3):
        solver = jzo.vrg_zo(**runs.settings[i])
        alone = jzo.minimize(
            noisy, X0, key=runs.seeds[j], solver=solver, max_evals=2000
        )
        assert runs.status[i, j] == alone.status
        if alone.success:
            np.testing.assert_allclose(
                [*runs.x[i, j], runs.fun[i, j]], [*alone.x, alone.fun], atol=1e-5
            )


def test_summaries(runs):
    assert runs.best == {"learning_rate": 0.1, "smoothing": 0.1, "batch_size": 8}
    expected = scipy.stats.ttest_1samp(
        runs.fun[:4].astype(float), 0, axis=1
    ).confidence_interval(0.9)
    np.testing.assert_allclose(np.array(runs.interval(0.9))[:, :4], expected, rtol=1e-4)
    assert np.isnan(runs.mean[4:]).all()
    table = runs.to_pandas()
    row = table.query("learning_rate == 0.1 and smoothing == 2 and seed == 4").squeeze()
    assert (len(table), row.fun, row.status) == (18, runs.fun[3, 1], "MAX_EVALS")
    assert runs.to_pandas(by_setting=True).failed.tolist() == [0, 0, 0, 0, 3, 3]
    assert "6 failed" in repr(runs)


def test_the_best_setting_is_not_one_that_won_by_losing_runs(runs):
    status = runs.status.copy()
    status[runs.best_index, 0] = jzo.Status.DIVERGED
    flaky = dataclasses.replace(runs, status=status)
    assert np.nanargmin(flaky.mean) == runs.best_index
    assert flaky.best_index == np.argsort(flaky.mean)[1]


@pytest.mark.slow
def test_pieces_and_devices_change_nothing(runs, monkeypatch):
    sizes, piece = [], sweep_run._piece

    @functools.wraps(piece)
    def watched(*arguments):
        sizes.append(np.prod(arguments[-1][1].shape[:2]))
        return piece(*arguments)

    monkeypatch.setattr(sweep_run, "_piece", watched)
    monkeypatch.setattr(sweep_run, "_spare_bytes", lambda _: 200_000)
    found = sweep(devices=jax.devices()[:1])
    assert sizes[-1] < 18
    np.testing.assert_allclose(found.x[:4], runs.x[:4], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [None, 4], ids=["in blocks", "one by one"])
def test_runs_of_one_seed_may_end_at_different_times(chunk_size):
    solver = functools.partial(jzo.vrg_zo, batch_size=8, chunk_size=chunk_size)
    grid = {"learning_rate": [0.1, 0.002, 0.01], "smoothing": 0.1}
    budget = {"max_evals": 8000, "tol": 0.5}
    runs = sweep(solver=solver, settings=grid, devices=jax.devices()[:1], **budget)
    assert runs.num_iters[0, 1] + 128 < runs.num_iters[1, 1]  # by a block or more
    for i, setting in enumerate(runs.settings):
        alone = jzo.minimize(noisy, X0, key=4, solver=solver(**setting), **budget)
        assert (runs.status[i, 1], runs.num_iters[i, 1]) == (
            alone.status,
            alone.num_iters,
        )
        np.testing.assert_allclose(runs.x[i, 1], alone.x, atol=1e-5)


@pytest.mark.slow
def test_settings_share_the_draws_of_a_seed():
    draws = []

    def sample(key):
        xi = jax.random.normal(key)
        jax.debug.callback(lambda xi: draws.append(float(xi)), xi)
        return xi

    jzo.sweep(
        lambda x, xi: ((x - xi) ** 2).sum(),
        X0,
        sample=sample,
        solver=functools.partial(jzo.vrg_zo, smoothing=0.1, batch_size=2),
        settings={"learning_rate": np.linspace(0.01, 0.1, 10)},
        seeds=1,
        max_iters=128,
        devices=jax.devices()[:1],
    )
    jax.effects_barrier()
    assert np.median(np.unique(draws, return_counts=True)[1]) == 1


def test_hundreds_of_runs_on_one_device():
    runs = sweep(seeds=50, devices=jax.devices()[:1], max_evals=500)
    assert runs.success.sum(1).tolist() == [50] * 4 + [0] * 2


@pytest.mark.slow
def test_a_list_may_mix_settings_that_shape_the_program():
    def solver(rate, size):
        return jzo.vrsqn_zo(jzo.schedules.power_decay(rate), 0.1, size)

    settings = [
        {"rate": 0.5, "size": 4},
        {"rate": 0.2, "size": 8},
        {"rate": 0.1, "size": 4},
    ]
    runs = sweep(solver=solver, settings=settings, seeds=1, piece_size=4)
    assert runs.num_iters.ravel().tolist() == [123, 61, 123]
    alone = jzo.minimize(noisy, X0, key=0, solver=solver(0.1, 4), max_evals=2000)
    np.testing.assert_allclose(runs.x[2, 0], alone.x, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": jzo.auto()}, "must be a function"),
        ({"settings": [0.1]}, "dict of lists"),
        ({"settings": {"learning_rate": []}}, "empty"),
        ({"settings": GRID | {"smoothing": [0.1, -1.0]}}, "smoothing must be"),
        ({"seeds": 0}, "seeds must be"),
    ],
)
def test_a_misuse_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(**options)


def test_plots_draw_the_numbers_of_the_sweep(runs):
    left, right = matplotlib.figure.Figure().subplots(1, 2)
    jzo.plot.convergence(runs, ax=left)
    line = left.lines[2]
    assert line.get_label() == "learning_rate=0.1, smoothing=0.1"
    assert line.get_xydata()[-1] == pytest.approx(
        [1968, np.median(runs.history.value[2, :, -1])]
    )
    assert len(left.collections) == 6
    assert left.get_ylim()[1] < 20 < np.nanmax(runs.history.value)  # two diverged
    cells = jzo.plot.heatmap(runs, ax=right).images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(cells, runs.mean.reshape(3, 2).T)
    right.figure.draw_without_rendering()


def test_it_reports_the_outputs_and_keeps_an_integer_type():
    runs = jzo.sweep(
        lambda x: (-1.0 * x, {"half": x / 2}),
        np.int8(100),
        solver=jzo.vrg_zo,
        settings={"learning_rate": [0.01, 50.0], "smoothing": 1.0, "batch_size": 2},
        seeds=2,
        max_iters=8,
        has_aux=True,
        integer=True,
    )
    assert (runs.x.dtype, runs.x.tolist()) == (np.int8, [[100, 100], [127, 127]])
    np.testing.assert_array_equal(runs.aux["half"], runs.x / 2)
    assert runs.to_pandas()["aux.half"].tolist() == [50, 50, 63.5, 63.5]
    assert runs.to_pandas(by_setting=True)["aux.half"].tolist() == [50, 63.5]


def test_limits_need_the_default_solver():
    with pytest.raises(ValueError, match="subject_to needs the default solver"):
        sweep(subject_to=jzo.box(0))


@pytest.mark.slow
def test_the_best_setting_is_one_that_meets_the_limits():
    """The large batch does not fit in the budget, so its runs stay at the start."""
    runs = jzo.sweep(
        lambda x: (x, {"square": x**2}),
        1.0,
        solver=jzo.auto,
        settings={"batch_size": [1, 99]},
        seeds=2,
        max_evals=60,
        constraint=jzo.box(0, 9),
        subject_to=jzo.box({"square": 4}),
    )
    assert runs.fun[1].max() < runs.fun[0].min()
    assert runs.best == {"batch_size": 1}
    np.testing.assert_allclose(runs.aux["square"][0], 4, rtol=1e-3)
