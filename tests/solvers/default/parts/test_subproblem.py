import numpy as np
import pytest
from scipy import optimize

from jzo._solvers.default.methods.subproblem import solve


def problem(seed, rank=5):
    rng = np.random.default_rng(seed)
    root, normals = rng.normal(size=(5, rank)), rng.normal(size=(6, 5))
    return 3 * rng.normal(size=5), root @ root.T, normals, rng.uniform(-0.05, 0.5, 6)


def by_slsqp(gradient, hessian, normals, slacks, radius):
    def room(d):
        return np.append(slacks - normals @ d, radius**2 - d @ d)

    return optimize.minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        np.zeros(len(gradient)),
        jac=lambda d: gradient + hessian @ d,
        constraints={"type": "ineq", "fun": room},
        tol=1e-13,
    )


def test_inside_the_radius_it_agrees_with_slsqp_and_its_multipliers_balance(call):
    for seed in range(6):
        gradient, hessian, normals, slacks = problem(seed)
        stated = gradient, hessian + np.eye(5), normals, slacks, 100.0
        d, multipliers = call(solve, *stated)
        np.testing.assert_allclose(d, by_slsqp(*stated).x, atol=1e-5)
        balance = gradient + stated[1] @ d + multipliers @ normals
        np.testing.assert_allclose(balance, 0, atol=1e-4)
        np.testing.assert_allclose(multipliers * (normals @ d - slacks), 0, atol=1e-5)
        assert multipliers.min() >= 0 < multipliers.max()


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_on_the_radius_it_gains_nearly_as_much_as_slsqp(call, rank):
    for seed in range(6):
        gradient, hessian, normals, slacks = problem(seed, rank)
        stated = gradient, hessian, normals, abs(slacks), 0.4
        d = call(solve, *stated)[0]
        assert np.linalg.norm(d) <= 0.4 + 1e-9
        assert (normals @ d - abs(slacks)).max() < 1e-6
        assert gradient @ d + d @ hessian @ d / 2 < 0.8 * by_slsqp(*stated).fun


@pytest.mark.usefixtures("numpy_only")
def test_units_do_not_matter():
    gradient, hessian, normals, slacks = problem(0)
    units = 10.0 ** np.array([-9, -4, 0, 1, 5, 9])
    scaled = 1e7 * gradient, 1e7 * hessian, units[:, None] * normals, units * slacks
    np.testing.assert_allclose(
        solve(*scaled, 0.5)[0], solve(*problem(0), 0.5)[0], atol=1e-6
    )


@pytest.mark.usefixtures("numpy_only")
def test_inequalities_that_contradict_each_other_are_met_halfway():
    normals = np.array([[1.0, 0], [-1, 0]])  # d₀ ≤ 0.1 and d₀ ≥ 0.3
    d, _ = solve(np.array([1.0, -0.5]), np.eye(2), normals, np.array([0.1, -0.3]), 9.0)
    np.testing.assert_allclose(d, [0.2, 0.5], atol=1e-5)


@pytest.mark.usefixtures("numpy_only")
def test_an_inequality_out_of_reach_is_approached():
    d, _ = solve(np.zeros(2), np.eye(2), np.array([[3.0, 4]]), np.array([-500.0]), 1.0)
    assert 0.5 < np.linalg.norm(d) <= 1
    np.testing.assert_allclose(d / np.linalg.norm(d), [-0.6, -0.8])
