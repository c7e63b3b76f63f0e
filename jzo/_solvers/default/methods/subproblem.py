"""The least of a quadratic within a radius and under linear inequalities."""

import numpy as np
from jax import Array

from jzo._core.arrays import while_loop, with_rows, xp
from jzo._core.linalg import eigh, inner, norm, ratio

RESTORING = 0.8  # the most of the radius that a broken inequality may ask for


def solve(
    gradient: Array, hessian: Array, normals: Array, slacks: Array, radius: Array
) -> tuple[Array, Array]:
    """The step d with normals·d ≤ slacks and about ‖d‖ ≤ radius, and the multipliers.

    It is Moré and Sorensen's iteration (1983) for the damping λ. Under the norm of
    H + λI each of its steps is a projection onto the polyhedron. Inequalities that
    contradict each other are met in the sense of least squares.
    """
    n, count, lengths = len(gradient), len(slacks), norm(normals)
    slacks = xp.maximum(ratio(slacks, lengths, np.inf), -RESTORING * radius)
    nearest = xp.argsort(slacks, stable=True)[: 3 * n + 10]
    normals = ratio(normals, lengths[:, None])[nearest]
    slacks = xp.minimum(slacks[nearest], 10 * radius)

    curvatures, axes = eigh(hessian)
    curvatures, slopes = xp.maximum(curvatures, 0), gradient @ axes
    normals, eps = normals @ axes, float(xp.finfo(gradient.dtype).eps)
    least = eps**0.5 * norm(gradient) / radius + eps * curvatures.max()
    least = xp.where(least > 0, least, 1)

    def attempt(carry: tuple) -> tuple:
        tries, damping, *_ = carry
        roots = xp.sqrt(curvatures + damping)
        w, multipliers = _projection(-slopes / roots, normals / roots, slacks)
        d = w / roots
        stiffness = ratio(inner(d, d), inner(d / roots, d / roots))
        damping = damping + (norm(d) / radius - 1) * stiffness
        return tries + 1, damping, d, multipliers

    def is_long(carry: tuple) -> Array:
        return (carry[0] < 8) & (norm(carry[2]) > 1.1 * radius)

    # No damping below this could keep an unconstrained step short enough.
    first = xp.maximum(1e-3 * (abs(slopes) / radius - curvatures).max(), least)
    _, _, d, multipliers = while_loop(is_long, attempt, attempt((0, first)))
    d = d * xp.minimum(ratio(radius, norm(d), 1), 1)
    return axes @ d, ratio(with_rows(xp.zeros(count), nearest, multipliers), lengths)


def _projection(point: Array, normals: Array, slacks: Array) -> tuple[Array, Array]:
    """The nearest w with normals·w ≤ slacks, and the multipliers.

    By the finite Newton method on a quadratic penalty (Mangasarian, 2002), with an
    exact line search, and then once more with the penalty shifted by its multipliers.
    """
    lengths = norm(normals)
    normals, slacks = ratio(normals, lengths[:, None]), ratio(slacks, lengths, 1)
    penalty = float(xp.finfo(point.dtype).eps) ** -0.5

    def newton(carry: tuple) -> tuple:
        steps, w, slacks, _ = carry
        excess = normals @ w - slacks
        active = xp.where((excess > 0)[:, None], normals, 0)
        matrix = xp.eye(len(w)) + penalty * active.T @ active
        d = -xp.linalg.solve(matrix, w - point + penalty * excess @ active)
        # The derivative along d is linear between the points where a face is crossed.
        rates = normals @ d
        knots = xp.clip(
            xp.where(rates != 0, -excess / xp.where(rates != 0, rates, 1), 1), 0, 1
        )
        knots = xp.concatenate([xp.array([0.0, 1.0]), knots])
        pressed = xp.maximum(excess + knots[:, None] * rates, 0)
        slopes = (w - point) @ d + knots * (d @ d) + penalty * pressed @ rates
        low = xp.argmax(xp.where(slopes <= 0, knots, -1))
        high = xp.argmin(xp.where(slopes > 0, knots, 2))
        share = ratio(-slopes[low], slopes[high] - slopes[low])
        length = knots[low] + xp.where(
            slopes[high] > 0, share * (knots[high] - knots[low]), 0
        )
        w = w + length * d
        return steps + 1, w, slacks, ((normals @ w > slacks) != (excess > 0)).any()

    def settled(w: Array, slacks: Array) -> tuple[Array, Array]:
        def goes_on(carry: tuple) -> Array:
            return carry[3] & (carry[0] < 2 * len(slacks))

        w = while_loop(goes_on, newton, (0, w, slacks, (normals @ w > slacks).any()))[1]
        return w, xp.maximum(normals @ w - slacks, 0)

    w, excess = settled(point, slacks)
    w, excess = settled(w, slacks - excess)
    return w, ratio(penalty * excess, lengths)
