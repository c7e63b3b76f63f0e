import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jzo
from jzo._core.arrays import in_numpy, like_numpy
from jzo._core.layout import layout_of
from jzo._objective.problem import space_of

pytestmark = pytest.mark.usefixtures("strict")

MATRIX = np.array([[1.0, 2, 0, -1], [0, 1, 1, 1]])
SIGNS = np.array(np.meshgrid(*[[-1, 1]] * 4)).reshape(4, -1).T
NORMAL, CENTER = np.array([1.0, -2, 0.5, 0]), np.array([0.5, 0, 0, -1])


def nonnegative(function):
    return [{"type": "ineq", "fun": function}]


def zero(function):
    return [{"type": "eq", "fun": function}]


BOX = nonnegative(lambda y: np.append(y + 0.5, [1, 2, 0.2, 1] - y))
HALF = nonnegative(lambda y: 0.3 - NORMAL @ y)
UNIT_BALL = nonnegative(lambda y: 1 - y @ y)
SETS = {
    "box": (jzo.box(-0.5, [1, 2, 0.2, 1]), BOX),
    "l2_ball": (
        jzo.l2_ball(1.5, CENTER),
        nonnegative(lambda y: 2.25 - ((y - CENTER) ** 2).sum()),
    ),
    "l1_ball": (
        jzo.l1_ball(1.5, CENTER),
        nonnegative(lambda y: 1.5 - SIGNS @ (y - CENTER)),
    ),
    "simplex": (
        jzo.simplex(2.0),
        nonnegative(lambda y: y) + zero(lambda y: y.sum() - 2),
    ),
    "halfspace": (jzo.halfspace(NORMAL, 0.3), HALF),
    "affine": (jzo.affine(MATRIX, [1, 2]), zero(lambda y: MATRIX @ y - [1, 2])),
    "intersection": (
        jzo.intersection(
            jzo.box(-0.5, [1, 2, 0.2, 1]), jzo.halfspace(NORMAL, 0.3), jzo.l2_ball()
        ),
        BOX + HALF + UNIT_BALL,
    ),
    "function": (lambda x: x / jnp.maximum(jnp.linalg.norm(x), 1), UNIT_BALL),
}


@pytest.mark.parametrize(
    "scale", [None, np.array([1, 3, 0.5, 2])], ids=["plain", "scaled"]
)
@pytest.mark.parametrize("name", SETS)
def test_projection_matches_a_general_solver(x64, name, scale):
    region, constraints = SETS[name]
    problem = jzo.Problem(lambda x: 0.0, constraint=region, scale=scale)
    space = jax.device_get(space_of(problem, layout_of(np.zeros(4)), ()))
    project = jax.jit(space.project)
    weights = 1 if scale is None else scale**-2.0
    for x in np.random.default_rng(0).standard_normal((8, 4)) * np.c_[0.2:3:8j]:
        nearest = scipy.optimize.minimize(
            lambda y, x=x: (weights * (y - x) ** 2).sum(),
            np.full(4, 0.1),
            jac=lambda y, x=x: 2 * weights * (y - x),
            constraints=constraints,
            method="SLSQP",
            options={"ftol": 1e-13, "maxiter": 500},
        )
        np.testing.assert_allclose(project(x), nearest.x, atol=1e-5)
        with in_numpy():
            without_jax = space.project(x)
        assert isinstance(without_jax, np.ndarray)
        np.testing.assert_allclose(without_jax, project(x), atol=1e-9)


@pytest.mark.parametrize("name", SETS)
def test_faces_hold_the_set_and_cut_off_each_probe_outside_it(x64, name):
    region, constraints = SETS[name]
    problem = jzo.Problem(lambda x: 0.0, constraint=region)
    space = jax.device_get(space_of(problem, layout_of(np.zeros(4)), ()))
    points = np.random.default_rng(0).standard_normal((60, 4)) * np.c_[0.1:3:60j]

    def miss(x):
        gaps = [(one["type"], np.atleast_1d(one["fun"](x))) for one in constraints]
        return max((abs(gap) if kind == "eq" else -gap).max() for kind, gap in gaps)

    def excess(rows):
        return space.region._faces(points[::3]).excess(rows).max(1)

    with in_numpy():
        inside = np.array([space.project(x) for x in points])
        assert excess(inside).max() < 1e-6
        expected = excess(points[::3])
    assert (expected > 1e-9).tolist() == [miss(x) > 0 for x in points[::3]]
    with like_numpy():
        np.testing.assert_allclose(jax.jit(excess)(points[::3]), expected, atol=1e-9)


@pytest.mark.parametrize("ball", [jzo.l2_ball, jzo.l1_ball])
@pytest.mark.parametrize(
    ("radius", "x", "expected"),
    [
        (0, [1, 2], [0, 0]),
        (0, [0, 0], [0, 0]),
        (1, [0, 0], [0, 0]),
        (np.inf, [1, 2], [1, 2]),
        (1e20, [1, 2], [1, 2]),
        (1, [1e30, 0], [1, 0]),
    ],
)
def test_balls_at_their_extremes(ball, radius, x, expected):
    np.testing.assert_allclose(ball(radius)(x), expected, atol=1e-6)


def test_a_projection_onto_a_ball_is_never_outside():
    points = 3 * jax.random.normal(jax.random.key(0), (2000, 7))
    for ball, order in (jzo.l2_ball, 2), (jzo.l1_ball, 1):
        nearest = np.asarray(jax.vmap(ball(0.7))(points), float)
        assert np.linalg.norm(nearest, order, axis=1).max() <= 0.7


def test_an_intersection_meets_its_box_exactly_wherever_that_is_listed():
    region = jzo.intersection(jzo.box(0, 1), jzo.affine(NORMAL, 0.3))
    nearest = jax.vmap(region)(3 * jax.random.normal(jax.random.key(0), (200, 4)))
    assert (nearest.min(), nearest.max()) == (0, 1)


def test_sets_act_on_all_leaves_together():
    tree = {"a": jnp.array([3.0]), "b": jnp.array(4.0), "step": 7}
    assert jzo.l2_ball()(tree) == pytest.approx(
        {"a": 0.6, "b": 0.8, "step": 7}, abs=1e-6
    )
    assert jzo.box(upper={"a": 1})(tree) == {"a": 1, "b": 4, "step": 7}
    assert jzo.simplex(0.0)(tree) == {"a": 0, "b": 0, "step": 7}
    assert jzo.halfspace({"b": 1.0}, 1.0)(tree) == {"a": 3, "b": 1, "step": 7}


def test_redundant_equations_are_allowed():
    region = jzo.affine([[1, 1], [2, 2]], [1, 2])
    np.testing.assert_allclose(region([0, 0]), [0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jzo.box(1, 0), "lower <= upper"),
        (lambda: jzo.box([0, 3], [1, 2]), "lower <= upper"),
        (lambda: jzo.box(np.nan, 1), "lower <= upper"),
        (lambda: jzo.box([0, 0, 0], 1), "match x0"),
        (lambda: jzo.l2_ball(-1), "radius must be"),
        (lambda: jzo.simplex(-1), "total must be"),
        (lambda: jzo.halfspace(0.0, -1), "empty"),
        (lambda: jzo.affine([[1, 1], [1, 1]], [0, 1]), "empty"),
        (lambda: jzo.affine([1, 1, 1], 0), "one column for each"),
        (lambda: jzo.intersection(jzo.box(2, 3), jzo.l2_ball()), "empty"),
        (lambda: (0, 1), "must be a set"),
        (lambda: lambda x: x[:1], "structure and shapes"),
    ],
)
def test_a_bad_set_is_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jzo.minimize(lambda x: x.sum(), [0, 0], key=0, constraint=make(), max_evals=100)
