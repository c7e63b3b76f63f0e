import numpy as np
import pytest
from scipy import optimize

import jzo
from jzo._api import scipy_constraints
from tests.support import EVERY_SOLVER, SOLVERS


def distance(x, target=(2.0, 2.0)):
    return ((x - target) ** 2).sum()


def solve(fun=distance, **options):
    return optimize.minimize(fun, [0, 0], method=jzo.scipy_method, **options)


@pytest.mark.parametrize(
    "bounds", [[(None, 1), (0, None)], optimize.Bounds([-np.inf, 0], [1, np.inf])]
)
def test_args_bounds_and_options(bounds):
    calls = []

    def fun(x, target):
        calls.append(x)
        return distance(x, target)

    found = solve(
        fun, args=([3, 4],), bounds=bounds, options={"maxfev": 1500, "key": 2}
    )
    assert isinstance(found, optimize.OptimizeResult)
    assert (found.success, found.status) == (True, 0)
    assert found.nfev == len(calls) <= 1500
    assert max(x[0] for x in calls) <= 1
    np.testing.assert_allclose([*found.x, found.fun], [1, 4, 4], atol=0.01)


@pytest.mark.parametrize("limits", [(-np.inf, 1), (1, 1), (7, 9)])
def test_linear_constraints_agree_with_slsqp(limits):
    constraint = optimize.LinearConstraint([[1, 2]], *limits)
    expected = optimize.minimize(distance, [0, 0], constraints=constraint).x
    np.testing.assert_allclose(solve(constraints=constraint).x, expected, atol=0.01)


def product(x, least=0):
    return x[0] * (x[1] + 1) - least


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": product, "args": (9,)},
        {"type": "ineq", "fun": product, "args": (1,)},
        {"type": "eq", "fun": product, "args": (1,)},
        optimize.NonlinearConstraint(product, 7, 8),
    ],
    ids=["active", "slack", "equality", "object"],
)
def test_nonlinear_constraints_agree_with_slsqp(constraint):
    options = {"constraints": [constraint], "bounds": [(0, 9), (0, 9)]}
    expected = optimize.minimize(distance, [1, 1], tol=1e-12, **options)
    found = solve(options={"maxfev": 300}, **options)
    assert found.success
    np.testing.assert_allclose(found.x, expected.x, atol=1e-3)
    assert found.fun == pytest.approx(expected.fun, abs=1e-5)


def test_an_impossible_constraint_is_named():
    limit = {"type": "ineq", "fun": product, "args": (100,)}
    found = solve(constraints=[limit], bounds=[(0, 9)] * 2, options={"maxfev": 300})
    assert (found.success, found.status) == (False, jzo.Status.INFEASIBLE)
    assert "`constraints[0][0]` is -10, which is 10 too low" in found.message


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ({"type": "less", "fun": np.sum}, "'eq' or 'ineq'"),
        (optimize.NonlinearConstraint(np.sum, 0, 1, keep_feasible=True), "return NaN"),
        (optimize.LinearConstraint([[1]], 0, 1), "each of the 2 variables"),
    ],
)
def test_a_constraint_that_cannot_be_honoured_is_refused(constraint, words):
    with pytest.raises(ValueError, match=words):
        solve(constraints=constraint)


def test_constraints_and_bounds_in_unusual_forms():
    buffer = np.zeros((1, 1))

    def spoiling(x, index, most):
        buffer[:], x[:] = most - x[index], np.nan
        return buffer

    linear = optimize.LinearConstraint([[1, 1]])
    linear.ub = 9
    constraints = [
        {"type": "INEQ", "fun": spoiling, "args": [0, 1]},
        {"type": "ineq", "fun": spoiling, "args": np.array([1, 3])},
        optimize.NonlinearConstraint(list, -np.inf, [np.inf, 1.5]),
        linear,
    ]
    bounds = zip([np.zeros(1), None], [None, 9], strict=True)
    found = solve(constraints=iter(constraints), bounds=bounds, options={"maxfev": 300})
    np.testing.assert_allclose(found.x, [1, 1.5], atol=1e-4)


def test_keep_feasible_means_nothing_for_an_equation():
    equation = optimize.NonlinearConstraint(np.sum, 1, 1, keep_feasible=True)
    assert len(scipy_constraints.sorted_constraints(equation)[1]) == 1


def test_both_kinds_of_callback():
    points = []
    assert solve(callback=points.append, options={"maxiter": 3}).nit == len(points) == 3

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    found = solve(callback=stop)
    assert (found.success, found.status) == (False, 99)
    assert found.nfev < 500


def test_tol_a_black_box_and_a_failure():
    found = solve(jzo.blackbox(lambda x, seed: distance(x) + seed % 2), tol=1e-2)
    assert found.message.startswith("Converged")
    assert not solve(lambda x: np.nan).success


@pytest.mark.parametrize(("limit", "status"), [("maxfev", 1), ("maxiter", 2)])
def test_a_tol_that_is_not_met_is_no_success(limit, status):
    options = {limit: 50 if limit == "maxfev" else 3, "solver": SOLVERS["vrg_zo"]}
    found = solve(tol=1e-9, options=options)
    theirs = optimize.minimize(
        distance, [0, 0], method="Nelder-Mead", options={limit: options[limit]}
    )
    assert (found.success, found.status) == (theirs.success, theirs.status)
    assert (found.status, found.initial_fun) == (status, 8)
    assert "tol was not met" in found.message
    assert solve(options=options).success


@pytest.mark.parametrize("name", ["vrg_zo", "kornowski_shamir"])
def test_an_intermediate_fun_is_that_of_its_x(name):
    def check(intermediate_result):
        gaps.append(intermediate_result.fun - distance(intermediate_result.x))

    gaps = []
    solve(callback=check, options={"maxiter": 6, "solver": EVERY_SOLVER[name]})
    np.testing.assert_allclose(gaps, [0.01**2] * 6, atol=1e-6)  # the smoothing


def test_what_is_ignored_is_warned_of():
    with pytest.warns(optimize.OptimizeWarning, match="xatol"):
        solve(options={"xatol": 1, "maxiter": 1})
    with pytest.warns(RuntimeWarning, match="jac"):
        solve(jac=np.ones_like, options={"maxiter": 1})
