import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jzo
from jzo._core.layout import layout_of
from jzo._sets.limits import limits_on
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.sqp import stencil, subproblem
from jzo._solvers.sqp.domain import domain_of

solve = jax.jit(subproblem.solve)


def domain(n, subject_to, m, constraint=None):
    region = constraint and constraint.bind(layout_of(np.zeros(n)), ())
    limits = limits_on(layout_of(np.zeros(m)), subject_to, False)
    return domain_of(ScaledSpace(region, None, limits=limits), jnp.zeros(n))


@pytest.mark.parametrize("shape", ["dense", "diagonal", "linear"])
@pytest.mark.parametrize("seed", range(4))
def test_the_subproblem_agrees_with_slsqp_in_any_units(shape, seed, x64):
    rng = np.random.default_rng(seed)
    slope, root = rng.normal(size=(3, 5)), rng.normal(size=(5, 5))
    hessian = {
        "dense": root @ root.T,
        "diagonal": np.diag(root[0] ** 2),
        "linear": np.zeros((5, 5)),
    }[shape]
    level = np.array([0, 0.3, -0.1])
    expected = optimize.minimize(
        lambda d: slope[0] @ d + d @ hessian @ d / 2,
        np.zeros(5),
        bounds=[(-0.5, 1)] * 5,
        constraints={"type": "ineq", "fun": lambda d: -level[1:] - slope[1:] @ d},
        tol=1e-13,
    )
    w, units = 10.0 ** rng.integers(-4, 5, 5), np.array([1e5, 1e-6, 1e3])
    scaled = units[0] * hessian / np.outer(w, w)
    problem = subproblem.Subproblem(
        0 * w,
        units * level,
        units[:, None] * slope / w,
        np.diag(scaled) if shape == "diagonal" else scaled,
        w,
    )
    step = solve(domain(5, jzo.box(None, 0), 2, jzo.box(-w / 2)), problem)
    assert step.is_met
    d = np.asarray(step.d / w)
    assert slope[0] @ d + d @ hessian @ d / 2 == pytest.approx(expected.fun, abs=5e-3)
    assert (level[1:] + slope[1:] @ d).max() < 2e-3
    if shape != "linear":  # whose edges may be nearly level
        np.testing.assert_allclose(d, expected.x, atol=2e-3)


def test_a_limit_out_of_reach_gives_way(x64):
    slope = np.array([[1.0, 1.0], [-1.0, -2.0]])
    problem = subproblem.Subproblem(
        np.zeros(2), np.array([0.0, 10]), slope, np.ones(2), np.ones(2)
    )
    step = solve(domain(2, jzo.box(None, 0), 1), problem)
    assert not step.is_met
    np.testing.assert_allclose(step.d, 1, atol=1e-6)


def test_axes_give_the_slopes_and_bends_of_a_parabola_from_any_two_points(x64):
    """The first pair is mirrored, the second one-sided, and the third half failed."""
    slope, bend = np.array([2.0, -3.0, 5.0]), np.array([0.5, 4.0, 0.0])
    offsets = np.stack([np.eye(3), np.diag([-1, 0.5, -1])])
    rises = offsets @ slope + offsets**2 @ bend
    rises[1, 2] = np.nan
    found = stencil._along_axes(offsets, rises[:, None, :, None])
    np.testing.assert_allclose(found[0][0], slope, rtol=0.02)
    np.testing.assert_allclose(found[1][0], bend, atol=0.06)
    assert (found[2].tolist(), found[3].tolist()) == ([True] * 3, [False, False, True])


@pytest.mark.parametrize(("frame", "frames"), [(1, 1), (3, 1), (3, 2), (1, 5)])
def test_each_frame_shares_its_sample_with_one_evaluation_of_the_centre(frame, frames):
    plan = stencil.Plan(True, frame, frames, extra=2)
    usual = plan.samples[:, : plan.usual]
    centres = plan.samples[:, plan.centre_rows[plan.centre_rows < plan.usual]]
    assert len(np.unique(centres)) == centres.size >= frames
    counts = np.bincount(usual.ravel())[:frames]
    assert counts.tolist() == [2 * frame + 1] * frames
    # A black box numbers its seeds on from the evaluations so far.
    assert plan.samples[:, : plan.fewest].max() < 2 * plan.fewest
    assert usual.max() < usual.size
