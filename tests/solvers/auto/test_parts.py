"""Each part of `auto` by itself, against a closed form or a dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jzo
from jzo._core.start import read_start
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.auto import shaping, tuning
from jzo._solvers.auto.bfgs import Trial, _secant_shear, bfgs_step, first_bfgs
from jzo._solvers.auto.descent import Descent
from jzo._solvers.auto.differences import Differences
from jzo._solvers.auto.evolution import first_evolution
from jzo._solvers.auto.frame import metric_frame
from jzo._solvers.auto.metric import Metric, identity_metric
from jzo._solvers.auto.noise import no_noise
from jzo._solvers.auto.residual import no_residual
from jzo._solvers.auto.schedule import Schedule
from jzo._solvers.auto.step_size import first_step_size
from jzo._solvers.search.calibration import first_calibration, odd_and_even
from jzo._solvers.search.coordinates import coordinates_of
from jzo._solvers.search.fold import Fold
from jzo._solvers.search.groups import grouped
from jzo._solvers.search.incumbent import first_incumbent
from jzo._solvers.search.ranking import median, ranks, weights_by_frame
from jzo._solvers.search.sweep import Sweep

pytestmark = pytest.mark.usefixtures("x64")
TRUE, FALSE = np.True_, np.False_


def normals(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape))


def random_metric(n):
    basis = np.eye(n) + 0.3 * normals(n, n, seed=1)
    return Metric(basis, jnp.linalg.inv(basis).T)


def schedule(age=10.0, planned=1000.0, is_noisy=False, sweep=1.0):
    counts = map(jnp.asarray, (age, planned, 1.0, is_noisy, True))
    return Schedule(*counts, sweep, True)


def on_a_parabola(slopes, bends, noise=0.0):
    slopes, bends = jnp.asarray(slopes, float), jnp.asarray(bends, float)
    zero = jnp.zeros(())
    return Differences(
        bends + slopes, bends - slopes, zero, TRUE, zero + noise, len(slopes)
    )


def test_ranks_and_medians_agree_with_scipy():
    values = jnp.array([3.0, -1, 3, 7, 0.5])
    np.testing.assert_array_equal(ranks(values), scipy.stats.rankdata(values) - 1)
    weights = np.array([1, 4, 1, 0, 1])
    assert median(values, weights) == np.median(np.repeat(values, weights))


def test_ranks_compare_only_values_under_one_sample():
    plus, minus = normals(2, 8)
    sample = np.repeat([0, 100, -50], 3)[:8]
    weights = weights_by_frame(plus, minus, 3)
    np.testing.assert_allclose(
        weights_by_frame(plus + sample, minus + sample, 3), weights
    )
    assert (weights * (plus - minus) <= 0).all()
    assert weights.any()


def test_a_sweep_covers_each_axis_and_says_when():
    sweep, completions = Sweep(jnp.zeros(5), jnp.zeros(5), jnp.int32(0)), []
    for _ in range(3):
        axes = sweep.axes(2, 5)
        sweep, is_complete = sweep.including(10.0 + axes, -1.0 * axes, 5)
        completions.append(bool(is_complete))
    assert completions == [False, False, True]
    np.testing.assert_array_equal(sweep.odd, 10 + np.arange(5))


def test_the_fold_fills_the_box_and_is_flat_at_its_bounds():
    fold = Fold(jnp.array([0.0, -np.inf]), jnp.array([1.0, 5]), jnp.array([0.1, 0.1]))
    folded = fold.inward(10 * normals(200, 2))
    assert ((fold.lower <= folded) & (folded <= fold.upper)).all()
    np.testing.assert_allclose(fold.inward(fold.outward(folded)), folded, atol=1e-12)
    inside = jnp.array([0.5, -1e30])
    np.testing.assert_array_equal(fold.inward(inside), inside)
    for side in -1e-4, 1e-4:
        at_bounds = fold.inward(jnp.array([0.0, 5]) + side)
        np.testing.assert_allclose(at_bounds, [1e-7, 5 - 1e-7], rtol=1e-9)


def test_only_positive_ranges_of_decades_get_logarithms():
    region = jzo.box(np.array([1e-3, 1, 0, -1]), np.array([1e3, 2, 1e6, 1e6]))
    x = jnp.full(4, 1.5)
    coordinates = coordinates_of(ScaledSpace(region, None, True), x)
    np.testing.assert_allclose(coordinates.encode(x), [np.log(1.5), 1.5, 1.5, 1.5])
    np.testing.assert_allclose(coordinates.decode(coordinates.encode(x)), x)
    np.testing.assert_array_equal(
        coordinates_of(ScaledSpace(region, 2.0), x).encode(x), x
    )


@pytest.mark.parametrize(
    ("shape", "iterations", "count"),
    [((20,), 1e3, 22), ((4, 5), 1e3, 2), ((20,), 9, 2)],
)
def test_layers_and_tight_budgets_are_calibrated_by_leaf(shape, iterations, count):
    layout = read_start({"a": np.ones(shape), "b": np.ones(2)}, None)[0]
    assert grouped(layout, jnp.asarray(iterations, float), 4).count == count


def test_calibration_finds_the_units_whatever_the_guess():
    units = np.array([1e-7, 1e-3, 0.1])
    layout, x, _ = read_start(np.ones(3), None)
    coordinates = coordinates_of(ScaledSpace(None, None), x)
    calibration = first_calibration(layout, x, coordinates, jnp.asarray(1e3), 3)
    width = calibration.guess
    while not calibration.is_done:
        sweep = Sweep(width / units, (width / units) ** 2, 0)
        calibration, width = calibration.corrected(width, sweep, 0.0, FALSE)
    effects = width / units
    # Calibration lets the widths differ less than they should, by up to n^0.45 each.
    assert effects[0] / effects[1] == pytest.approx(3**0.45, rel=0.05)


def test_a_cliff_is_left_out_unless_the_other_side_shows_nothing():
    plus, minus = jnp.array([1.0, -2, 1e9]), jnp.array([3.0, 1e9, 1e-6])
    odd, even = odd_and_even(plus, minus, jnp.asarray(1e-3))
    np.testing.assert_allclose([odd, even], [[1, 2, 5e8], [2, 0, 5e8]])


def test_a_zero_trusts_its_range_less_as_that_gets_looser():
    layout, x, _ = read_start(np.zeros(5), None)
    free = coordinates_of(ScaledSpace(None, None), x)
    bounded = free.replace(ranges=jnp.array([29, 31, 100, 1e3, np.inf]))
    guess = first_calibration(layout, x, bounded, jnp.asarray(1e3), 3).guess.tolist()
    assert guess[0] == pytest.approx(guess[1], rel=0.01)
    assert guess[1] > guess[2] > guess[3] == guess[4]


def test_calibration_never_passes_a_width_that_was_far_too_wide():
    layout, x, _ = read_start(np.ones(3), None)
    coordinates = coordinates_of(ScaledSpace(None, None), x)
    calibration = first_calibration(layout, x, coordinates, jnp.asarray(1e3), 3)
    width = first = calibration.guess
    for effect in 1e3, 1e-6:  # a cliff at the first width, and a plateau before it
        sweep = Sweep(jnp.array([effect, 1, 1]), jnp.zeros(3), 0)
        calibration, width = calibration.corrected(width, sweep, 0.0, FALSE)
    assert width[0] <= first[0]


@pytest.mark.parametrize(("batch", "size"), [(6, 6), (4, 4), (14, 6)])
def test_a_frame_is_orthonormal_in_the_metric(batch, size):
    metric = random_metric(6)
    frame = metric_frame(metric, normals(batch, 6), jnp.arange(size), TRUE)
    units = frame.directions @ metric.dual.T
    for first in range(0, batch, size):
        block = units[first : first + size]
        np.testing.assert_allclose(block @ block.T, np.eye(len(block)), atol=1e-12)
    if batch == 6:
        gradient = normals(6)
        np.testing.assert_allclose(
            frame.gradient(frame.directions @ gradient), gradient
        )


def test_the_shear_is_the_factor_of_the_dense_bfgs_update():
    metric, s = random_metric(4), normals(4)
    y = s + 0.3 * normals(4, seed=2)
    new = metric.sheared(_secant_shear(s, y), s)
    step, change = s @ metric.basis, y @ metric.dual
    left = np.eye(4) - np.outer(step, change) / (step @ change)
    dense = left @ metric.basis.T @ metric.basis @ left.T
    dense += np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(new.basis.T @ new.basis, dense)
    np.testing.assert_allclose(new.basis @ new.dual.T, np.eye(4), atol=1e-12)


def test_bfgs_solves_a_quadratic_and_then_stalls():
    factor = normals(3, 3) * np.array([1, 10, 100])

    def fun(x):
        return 1 + (((x - 1) @ factor) ** 2).sum(-1)

    @jax.jit
    def iteration(bfgs, metric, x):
        plus, minus = (fun(x + sign * bfgs.probe * metric.basis) for sign in (1, -1))
        sweep = Sweep((plus - minus) / 2, (plus + minus) / 2 - fun(x), 0)
        return bfgs_step(
            bfgs, metric, jnp.ones(3), Trial(x, fun(x), 2e-16 * fun(x), sweep)
        )

    x = jnp.zeros(3)
    state = first_bfgs(x, jnp.zeros(())), identity_metric(3, x.dtype), x
    for _ in range(40):
        state = state if state[0].has_stalled else iteration(*state)
    assert state[0].has_stalled
    np.testing.assert_allclose(state[0].base, 1, atol=1e-6)


def test_shaping_shortens_the_row_that_bends_most_and_keeps_the_volume():
    seen = on_a_parabola([0, 0, 0], [9, 1, 1])
    size = first_step_size(jnp.zeros(3))
    rows = shaping.stretched_rows(identity_metric(3, float), seen, size, schedule())
    assert rows.basis[0, 0] < 1 < rows.basis[1, 1]
    size = size.replace(path=jnp.array([0.0, 0, 1]), path_square=jnp.ones(()))
    longer = shaping.along_path(rows, size, schedule())
    assert longer.basis[2, 2] > longer.basis[1, 1]
    assert np.linalg.det(longer.basis) == pytest.approx(1)


@pytest.mark.parametrize(("turn", "grows"), [(1, True), (-1, False)])
def test_sigma_grows_on_a_straight_path_and_shrinks_on_a_zigzag(turn, grows):
    size = first_step_size(jnp.zeros(2))
    for k in range(10):
        size = size.after(jnp.array([turn**k, 0.0]), jnp.inf, schedule())
    assert size.sigma > 10 if grows else size.sigma < 0.2


def test_probes_widen_while_they_drown_in_noise():
    size = first_step_size(jnp.zeros(2)).replace(sigma=jnp.asarray(0.01))
    for noise, widens in (1.0, True), (0.01, False):
        seen = on_a_parabola([0.5, 0.5], [0, 0], noise)
        assert (size.above_noise(seen, schedule(is_noisy=True)).probe > 0.01) == widens


def test_a_step_by_values_is_a_share_of_newtons():
    zero, size = jnp.zeros(()), first_step_size(jnp.zeros(2))
    x = np.array([0.03, -0.04])  # on ‖x‖², with probes of length √2 along the axes
    seen = on_a_parabola(2 * x * 2**0.5, [2, 2])
    descent, weights = Descent(zero, zero, zero).including(seen, size, schedule())
    step = descent.length(seen, size, schedule()) * 2**0.5 * weights
    np.testing.assert_allclose(step, -tuning.NEWTON_SHARE * x)


def test_only_a_noisy_search_anneals_and_turns_to_values():
    for age, is_noisy, is_ranked, annealing in [
        (100.0, True, True, 1),
        (751.0, True, False, 0.5),
        (751.0, False, True, 1),
    ]:
        now = schedule(age, is_noisy=is_noisy, sweep=2.0)
        assert (now.is_ranked, now.annealing) == (is_ranked, annealing)


def test_the_average_is_the_mean_of_the_centres_at_one_sigma():
    search, centres = first_evolution(jnp.zeros(2)), normals(5, 2)
    search = search.replace(age=jnp.asarray(1e3))
    for centre in centres:
        search = search.averaging(centre, search.size.sigma)
    np.testing.assert_allclose(search.average, centres.mean(0))


@pytest.mark.parametrize(
    ("lead", "wins", "leads"), [(-3, True, True), (0, False, True), (3, False, False)]
)
def test_a_challenger_wins_only_by_a_clear_paired_lead(lead, wins, leads):
    incumbent, challenger = first_incumbent(jnp.zeros(1), jnp.ones(())), jnp.ones(1)
    incumbent = incumbent.replace(credit=jnp.asarray(100.0))
    for k, sample in enumerate(1e3 * normals(12)):
        theirs = sample + lead + (-1) ** k
        incumbent, is_leading = incumbent.compared(challenger, theirs, sample)
    assert (incumbent.point[0] == 1, is_leading) == (wins, leads)


def test_noise_is_a_new_value_at_the_same_point():
    x, one = jnp.zeros(2), jnp.ones(())
    noise = no_noise(x, jnp.inf * one).checked(x, one, one)
    assert not noise.checked(x, one, one).is_seen
    assert not noise.checked(x + 1, 2 * one, one).is_seen
    assert noise.checked(x, 2 * one, one).is_seen


def test_the_noise_level_forgets_a_wild_gap():
    noise = no_noise(jnp.zeros(1), jnp.ones(())).replace(is_seen=TRUE)
    for gap in [1e20, *abs(normals(150))]:
        noise = noise.with_twins(jnp.asarray(gap), 0.0)
    assert 0.2 < noise.unshared < 3


def test_the_residual_is_a_mean_with_its_standard_error():
    residual, gradients = no_residual(jnp.zeros(2)), 5 + normals(200, 2)
    assert residual.error == np.inf
    for mass, gradient in enumerate(gradients, 1):
        residual = residual.including(gradient, jnp.asarray(mass, float))
    np.testing.assert_allclose(residual.gradient, gradients.mean(0))
    assert residual.error == pytest.approx((2 / 200) ** 0.5, rel=0.2)
