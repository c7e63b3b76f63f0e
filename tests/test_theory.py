"""The theorems' rates against runs, and their constants against sums and hand values.

Most bounds are far above anything that a run can reach, so a run cannot check them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jzo
from jzo import theory
from jzo._solvers import lbfgs

N, SMOOTHING = 3, 0.5
SPREAD = 16 * (2 * np.pi) ** 0.5  # the variance of one pair, over nL₀²


def absolute(x, key):
    """1-Lipschitz. The random slope keeps the estimate noisy at the minimum."""
    return (abs(x).sum() + jax.random.rademacher(key, (N,)) @ x) / (2 * N**0.5)


def smoothed_gradient(x):
    ball = scipy.stats.beta((N + 1) / 2, (N + 1) / 2, loc=-1, scale=2)
    return (2 * ball.cdf(np.asarray(x) / SMOOTHING) - 1) / (2 * N**0.5)


def path(solver, problem, x0, steps):
    def step(state, _):
        state, _ = solver.update(problem, state)
        return state, state

    return jax.lax.scan(step, solver.init(problem, x0, 0), length=steps)[1]


@pytest.mark.slow
@pytest.mark.parametrize(("diminishing", "order"), [(False, 1), (True, 0.5)])
@pytest.mark.usefixtures("optimised")
def test_the_residual_falls_at_the_theorems_rate(diminishing, order):
    rule = theory.vrg_rule(N, 1.0, SMOOTHING, diminishing=diminishing)
    lengths, squares = [20, 200], []
    for length in lengths:
        options = {"solver": rule.solver, "max_iters": length}
        run = jax.vmap(
            lambda key, o=options: (
                jzo.minimize(absolute, np.full(N, 0.3), key=key, **o).x
            )
        )
        squares.append((smoothed_gradient(run(jnp.arange(100))) ** 2).sum(1).mean())
    assert np.polyfit(np.log(lengths), np.log(squares), 1)[0] < -0.85 * order


@pytest.mark.usefixtures("optimised")
def test_a_run_meets_a_bound_that_its_start_does_not():
    rule = theory.vrg_rule(1, 1.0, SMOOTHING)
    options = {"key": 0, "solver": rule.solver, "max_iters": 2000}
    x = jzo.minimize(lambda x: abs(x), SMOOTHING, **options).x
    slope = np.clip(x / SMOOTHING, -1, 1)  # of the smoothed |x|, and 1 at the start
    assert slope**2 < rule.error_bound(2000, gap=SMOOTHING) < 0.5


@pytest.mark.parametrize("diminishing", [False, True])
@pytest.mark.parametrize("length", [41, 400])
def test_vrg_zos_bound_is_just_above_the_sums_that_it_estimates(diminishing, length):
    rule = theory.vrg_rule(9, 2.0, 0.3, batch_factor=0.5, diminishing=diminishing)
    counts = np.arange(np.ceil(length / 2), length) + 1  # k + 1 over the window
    steps = 0.025 * counts ** (-0.5 if diminishing else 0)
    batches = 3 * counts ** (0.5 if diminishing else 1)
    last = np.int32(length - 1)
    rate = rule.learning_rate(last) if diminishing else rule.learning_rate
    assert rate == pytest.approx(steps[-1])
    assert rule.batch_size(last) == np.ceil(batches[-1])

    weight = steps.sum() / 8
    per_gap = rule.error_bound(length, 1.0) - rule.error_bound(length, 0.0)
    assert 1 - 1e-9 < per_gap * weight < 1.01
    noise = rule.error_bound(length, 0.0) / per_gap - 2 * 2.0 * 0.3
    summed = SPREAD * 9 * 2.0**2 * (steps / batches).sum()  # Σ1/(k + 1) is near ln 2
    assert noise / summed == pytest.approx(1 + 0.5 / np.log(2), rel=0.06)


def test_the_rules_are_the_printed_ones():
    rule = theory.vrg_rule(9, 2.0, 0.3, batch_factor=0.5)
    assert (rule.learning_rate, rule.batch_size(6)) == (pytest.approx(0.025), 21)
    noise = 16 * 3 * (2 * np.pi) ** 0.5 * 2 * (0.5 - np.log(0.5)) / 0.5 * 0.025
    assert rule.error_bound(80, 1.0) == pytest.approx(
        (2.2 + noise) / (0.5 * 0.025 / 4 * 40)
    )
    printed = theory.eigenvalue_bounds(9, 2.0, 0.5, memory_size=1, as_printed=True)
    assert printed == pytest.approx((1 / (192 * 14**2), 5 * (1 + 224 * 3**0.5) ** 2))
    mended = theory.eigenvalue_bounds(9, 2.0, 0.5, memory_size=2, min_curvature=0.25)
    assert mended == pytest.approx((1 / (864 * 19**2), 36 * (1 + 96 * 19) ** 4))
    assert theory.variance_bound(9, 2.0, batch_size=4) == pytest.approx(9 * SPREAD)
    assert theory.infeasibility_bound(9, 2.0, 0.5, residual=3) == pytest.approx(
        1.5 + 12 * (2 * np.pi) ** 0.25
    )
    with pytest.raises(ValueError, match="<= 4"):
        theory.eigenvalue_bounds(9, 2.0, 0.5, min_curvature=9 * 2**2 / 0.5**2)


@pytest.mark.parametrize("single", [None, 50])
def test_vrsqn_zos_rule_reaches_its_solver_and_its_bound(x64, single):
    # Here L_η = 6. The step is so short that no run could tell a wrong bound.
    low, high = 1 / (192 * 6**2), 5 * (1 + 96 * 3**0.5) ** 2
    step = low / (6 * high**2)
    batches = np.ones(50) if single else np.ceil(np.arange(1, 51) ** 1.1 / 2)
    rule = theory.vrsqn_rule(4, 1.0, 0.5, memory_size=1, single_sample_iters=single)
    states = path(rule.solver, jzo.Problem(jnp.sum), np.ones(4), 49)
    assert states.batch_size.tolist() == batches[1:].tolist()
    assert states.memory.weights.shape == (49, 1)
    assert rule.solver.learning_rate / step == pytest.approx(1)

    noise = 4 * SPREAD * 6 * (high * step) ** 2 * (1 / batches).sum()
    for gap in 0.0, 1.0:
        expected = (2 * gap + noise) / (low * step * 50)
        assert rule.error_bound(50, gap) == pytest.approx(expected)


@pytest.mark.parametrize("delta", [0.1, 1.0, 16.0])
def test_the_matrix_stays_positive_definite_by_the_stated_margin(x64, delta):
    options = {"memory_size": 2, "min_curvature": delta}
    solver = jzo.vrsqn_zo(0.5, SMOOTHING, 4, **options)
    problem = jzo.Problem(absolute, constraint=jzo.box(0.1, 2))
    memory = path(solver, problem, np.ones(N), 300).memory
    matrices = jax.vmap(jax.vmap(lbfgs.two_loop, (None, 0)), (0, None))(
        memory, np.eye(N)
    )
    eigenvalues = np.linalg.eigvalsh(matrices)
    low, _ = theory.eigenvalue_bounds(N, 1.0, SMOOTHING, **options)
    # The lower bound rests on this limit to ν, which sᵀy ≥ 0 would ensure.
    valid = memory.curvature <= max(((N + 1) / SMOOTHING) ** 2 / delta, delta)
    valid = np.asarray(valid) & np.roll(valid, 1)  # for both stored pairs
    assert valid.mean() > 0.9
    assert low <= eigenvalues[valid].min()
    assert eigenvalues.min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [1e-3, 1e-2, 1e-1])
def test_infeasibility_is_the_smoothing_times_the_slope(smoothing):
    solver = jzo.vrsqn_zo(
        0.1, smoothing, 2, directions="orthogonal", max_step=smoothing
    )
    options = {"constraint": jzo.box(0, 1), "solver": solver, "max_iters": 300}
    result = jzo.minimize(lambda x: 3 * x[0] + 4 * x[1], [0, 0], key=0, **options)
    assert result.infeasibility == pytest.approx(5 * smoothing, rel=0.01)
    assert result.x.tolist() == [0, 0]


def test_lipschitz_estimates():
    def scaled(x, key):  # E L(ξ)² = 25 · 4
        return 2 * jax.random.normal(key) * (3 * x[0] + 4 * abs(x[1]))

    options = {"key": 0, "smoothing": 0.01}
    assert theory.estimate_lipschitz(scaled, [1, 1], **options) == pytest.approx(
        10, rel=0.03
    )
    bowl = jzo.blackbox(lambda x: x @ x)
    found = theory.estimate_lipschitz(bowl, [0, 0], radius=3, max_evals=8000, **options)
    assert found == pytest.approx(6, rel=0.1)
