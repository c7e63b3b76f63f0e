"""The quadratic programme that gives a step, solved by ADMM.

    min gᵀd + ½dᵀBd   with   c + Jd in the limits,   u + d in the set,   |d| ≤ width

ADMM needs only projections, so any set will do. A limit that cannot be met gives way,
as under an exact penalty. The method is that of Stellato et al.'s OSQP.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzo._core.linalg import dot, inner, norm
from jzo._core.pytree import Node
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain


class Subproblem(Node):
    """`level` and `slope` have the value's row first. `hessian` may be a diagonal."""

    origin: Array
    level: Array
    slope: Array
    hessian: Array
    width: Array

    def curved(self, d: Array) -> Array:
        return self.hessian * d if self.hessian.ndim == 1 else dot(self.hessian, d)


class Step(Node):
    """`force` and `units` are how far a step can change the value and the outputs."""

    d: Array
    multipliers: Array
    is_met: Array
    force: Array
    units: Array


class _Block(NamedTuple):
    """A constraint on a linear map of the scaled step. `rho` is its penalty."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    nearest: Callable[[Array], Array]
    rho: Array
    largest: float = jnp.inf


def output_units(level: Array, effects: Array, is_free: Array | bool = True) -> Array:
    """An output that no free variable moves gets a tiny unit, and does not give way."""
    units = jnp.maximum(norm(jnp.where(is_free, effects, 0)), 1e-3 * norm(effects))
    least = jnp.maximum(1e-6 * abs(level), jnp.finfo(level.dtype).tiny ** 0.25)
    return jnp.where(units > 0, units, least)


def solve(domain: Domain, problem: Subproblem, is_free: Array | bool = True) -> Step:
    """Variables that are not free stay where they are."""
    u, w, outputs = problem.origin, problem.width, problem.level[1:]
    free = jnp.broadcast_to(is_free, w.shape).astype(w.dtype)
    effects = problem.slope * w[None]
    units = output_units(outputs, effects[1:], free[None] > 0)
    is_dense = problem.hessian.ndim == 2
    outer = jnp.outer if is_dense else jnp.multiply
    hessian = problem.hessian * outer(w, w)
    force = abs(effects[0]).max() + abs(hessian).max()
    force = jnp.where(force > 0, force, 1)
    g, hessian = free * effects[0] / force, hessian * outer(free, free) / force
    jacobian = free[None] * effects[1:] / units[:, None]
    if not is_dense and len(outputs) >= len(u):
        hessian = jnp.diag(hessian)
    lower = free * jnp.maximum((domain.lower - u) / w, -1)
    upper = free * jnp.minimum((domain.upper - u) / w, 1)

    def blocks(damping: Array) -> list[_Block]:
        """Each row's penalty is the stiffness that it meets."""
        own, shared = _stiffnesses(hessian, jacobian, damping)
        own = jnp.where(free > 0, own, 1e3 * own.max())
        to_limits = domain.limits.projection(units / jnp.sqrt(shared))
        found = [
            _Block(
                lambda s: dot(jacobian, s),
                lambda y: dot(y, jacobian),
                lambda v: v + _pull(to_limits, outputs + units * v) / units,
                shared,
                tuning.LARGEST_MULTIPLIER,
            ),
            _Block(_same, _same, lambda s: jnp.clip(s, lower, upper), own),
        ]
        if domain.region is None:
            return found
        to_set = domain.region.projection((w / jnp.sqrt(own)).astype(domain.dtype))

        def inside(s: Array) -> Array:
            return s + _pull(to_set, (u + w * s).astype(domain.dtype)).astype(float) / w

        return [*found, _Block(_same, _same, inside, own)]

    s, y = _admm(g, hessian, jacobian, blocks, 2 + (domain.region is not None))
    s = jnp.nan_to_num(jnp.clip(s, lower, upper))
    is_met = (abs(y) < 0.5 * tuning.LARGEST_MULTIPLIER).all()
    y = jnp.where(jacobian.any(1), jnp.nan_to_num(y), 0)
    return Step(w * s, force * y / units, is_met, force, units)


def _same(s: Array) -> Array:
    return s


def _pull(project: Callable[[Array], Array], point: Array) -> Array:
    """Exactly 0 inside the set, whatever the rounding."""
    return project(point) - point


def _stiffnesses(
    hessian: Array, jacobian: Array, damping: Array
) -> tuple[Array, Array]:
    """1 / aᵀ(B + δI)⁻¹a, for each axis a and for each row a of the Jacobian."""
    if hessian.ndim == 1:
        own = hessian + damping
        yielding = inner(jacobian, jacobian / own[None])
    else:
        inverse = _inverse(hessian + damping * jnp.eye(len(hessian), dtype=float))
        own, yielding = (
            1 / abs(jnp.diag(inverse)),
            inner(dot(jacobian, inverse), jacobian),
        )
    return own, 1 / jnp.maximum(yielding, 1e-6 / own.max())


def _inverse(matrix: Array) -> Array:
    scale = lax.rsqrt(jnp.diagonal(matrix))
    return jnp.outer(scale, scale) * jnp.linalg.inv(jnp.outer(scale, scale) * matrix)


def _linear_solver(
    hessian: Array, jacobian: Array, own: Array, shared: Array
) -> Callable[[Array], Array]:
    """For B + diag(own) + Jᵀ·diag(shared)·J, by Woodbury if B is diagonal."""
    if hessian.ndim == 2:
        coupling = dot(jacobian.T, shared[:, None] * jacobian)
        inverse = _inverse(hessian + jnp.diag(own) + coupling)
        return lambda b: dot(inverse, b)
    soft = jacobian / (hessian + own)[None]
    inverse = _inverse(jnp.diag(1 / shared) + dot(soft, jacobian.T))
    return lambda b: b / (hessian + own) - dot(dot(inverse, dot(soft, b)), soft)


def _admm(
    g: Array,
    hessian: Array,
    jacobian: Array,
    blocks_for: Callable[[Array], list[_Block]],
    count: int,
) -> tuple[Array, Array]:
    """The scaled step and the multipliers of the limits."""
    eps = float(jnp.finfo(g.dtype).eps)

    def run(carry: tuple) -> tuple:
        rounds, damping, s, zs, ys, _ = carry
        blocks = blocks_for(damping)
        own = sum(block.rho for block in blocks[1:])
        solved = _linear_solver(hessian, jacobian, jnp.asarray(own), blocks[0].rho)

        def once(_: int, carry: tuple) -> tuple:
            parts = list(zip(blocks, carry[1], carry[2], strict=True))
            s = solved(sum(one.backward(one.rho * z - y) for one, z, y in parts) - g)
            zs, ys, primal, dual = [], [], [], []
            for one, z, y in parts:
                wanted = z + tuning.RELAXATION * (one.forward(s) - z) + y / one.rho
                new_y = one.rho * (wanted - one.nearest(wanted))
                new_y = jnp.clip(new_y, -one.largest, one.largest)
                zs.append(wanted - new_y / one.rho)
                ys.append(new_y)
                primal.append(abs((new_y - y) / one.rho).max())
                dual.append(abs(zs[-1] - z).max())
            return s, zs, ys, jnp.stack([jnp.stack(primal), jnp.stack(dual)]).max(1)

        start = s, zs, ys, jnp.zeros(2, g.dtype)
        s, zs, ys, residuals = lax.fori_loop(0, tuning.ADMM_STEPS, once, start)
        balance = jnp.sqrt((residuals[0] + eps) / (residuals[1] + eps))
        # The penalty must settle, or a linear programme would go round in circles.
        change = jnp.clip(balance, 0.1, 10) ** (2 / (2 + rounds.astype(g.dtype)))
        damping = jnp.clip(damping * change, eps**0.6, 1e3)
        is_done = residuals.max() <= max(eps**0.6, 1e-7) * abs(s).max()
        return rounds + 1, damping, s, zs, ys, is_done

    zeros = [0 * jacobian[:, 0], *[0 * g] * (count - 1)]
    _, _, s, _, ys, _ = lax.while_loop(
        lambda carry: ~carry[5] & (carry[0] < tuning.ADMM_ROUNDS),
        run,
        (jnp.int32(0), jnp.full((), 0.1, g.dtype), 0 * g, zeros, zeros, False),
    )
    return s, ys[0]
