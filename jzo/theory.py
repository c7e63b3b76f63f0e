"""The settings and bounds of the paper's theorems.

Throughout, `n` is the number of variables, `lipschitz` is L₀, the Lipschitz constant
of F(·, ξ), and `smoothing` is η. docs/theory.md lists where these formulas mend the
printed ones.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jzo import schedules
from jzo._api.gradient_batches import gradient_batches
from jzo._core import checks
from jzo._core.front_end import front_end
from jzo._core.pytree import PyTree
from jzo._objective.problem import Problem
from jzo._solvers.interface import Solver
from jzo._solvers.settings import Setting
from jzo._solvers.vrg import vrg_zo
from jzo._solvers.vrsqn import vrsqn_zo

__all__ = [
    "Rule",
    "eigenvalue_bounds",
    "estimate_lipschitz",
    "infeasibility_bound",
    "variance_bound",
    "vrg_rule",
    "vrsqn_rule",
]

_NUM_PLACES = 16


@dataclasses.dataclass(frozen=True)
class Rule:
    """A theorem's settings and its promise.

    Attributes:
        learning_rate, batch_size: γ_k and N_k, each a number or a schedule.
        solver: the solver with these settings.
        error_bound: `error_bound(num_iters, gap)` bounds the mean squared residual
            after K iterations. Each rule says what `gap` is.

    Examples:
        >>> import jzo
        >>> jzo.theory.vrg_rule(n=4, lipschitz=1.0, smoothing=0.1).learning_rate
        0.025
    """

    learning_rate: Setting
    batch_size: Setting
    solver: Solver = dataclasses.field(repr=False)
    error_bound: Callable[[int, float], float] = dataclasses.field(repr=False)


def _checked(n: int, lipschitz: float, smoothing: float) -> tuple[int, float, float]:
    return (
        checks.count("n", n),
        checks.real("lipschitz", lipschitz),
        checks.real("smoothing", smoothing),
    )


def variance_bound(n: int, lipschitz: float, batch_size: int = 1) -> float:
    """E‖g − ∇f_η‖² ≤ 16√(2π)·L₀²·n/N, for the two-point estimate from N pairs.

    Examples:
        >>> import jzo
        >>> round(jzo.theory.variance_bound(n=10, lipschitz=1.0, batch_size=100), 2)
        4.01
    """
    n, lipschitz, _ = _checked(n, lipschitz, 1)
    pairs = checks.count("batch_size", batch_size)
    return 16 * math.sqrt(2 * math.pi) * lipschitz**2 * n / pairs


def vrg_rule(
    n: int,
    lipschitz: float,
    smoothing: float,
    *,
    batch_factor: float = 1.0,
    diminishing: bool = False,
) -> Rule:
    """The theorem for VRG-ZO. With γ = η/(2√n·L₀) and a = `batch_factor`:

        constant:      γ_k = γ,           N_k = ⌈a√n·L₀(k + 1)⌉,    error O(1/K)
        diminishing:   γ_k = γ/√(k + 1),  N_k = ⌈a√n·L₀√(k + 1)⌉,   error O(1/√K)

    The bound is on E‖G_{η,1/γ}(x_R)‖² for the solver's random output x_R, and holds
    for K ≥ 5. Its `gap` is at least E f(x_ℓ) − f*, where ℓ = ⌈K/2⌉; L₀ times the
    diameter of the set will always do.

    Examples:
        >>> import jzo
        >>> rule = jzo.theory.vrg_rule(n=2, lipschitz=1.0, smoothing=0.1)
        >>> fun = lambda x: abs(x - 1).max()
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=rule.solver, max_iters=300)
        >>> print(result.x.round(2), round(rule.error_bound(300, gap=1.0), 1))
        [1. 1.] 5.4
    """
    n, lipschitz, smoothing = _checked(n, lipschitz, smoothing)
    first_batch = checks.real("batch_factor", batch_factor) * n**0.5 * lipschitz
    step = smoothing / (2 * n**0.5 * lipschitz)
    learning_rate = schedules.power_decay(step) if diminishing else step
    batch_size = schedules.power_batch(first_batch, 0.5 if diminishing else 1.0)

    def error_bound(num_iters: int, gap: float) -> float:
        iters = checks.count("num_iters", num_iters, minimum=5)
        noise = variance_bound(n, lipschitz) / first_batch * (0.5 + math.log(2)) * step
        numerator = checks.real("gap", gap, zero_ok=True) + 2 * lipschitz * smoothing
        # Σγ_k/4γ over ℓ..K − 1, from below. The paper's estimate of it is from above.
        first = iters - iters // 2
        roots = (iters + 1) ** 0.5 - (first + 1) ** 0.5
        steps = roots / 2 if diminishing else (iters - first) / 4
        return (numerator + noise) / (step / 2 * steps)

    solver = vrg_zo(learning_rate, smoothing, batch_size, output="random")
    return Rule(learning_rate, batch_size, solver, error_bound)


def eigenvalue_bounds(
    n: int,
    lipschitz: float,
    smoothing: float,
    *,
    memory_size: int = 5,
    min_curvature: float = 1.0,
    as_printed: bool = False,
) -> tuple[float, float]:
    """Bounds on the eigenvalues of VRSQN-ZO's H_k, for δη² ≤ 4.

        λ̲ = δ / (32(2 + δ)(p + 1)L²)
        λ̄ = (4p + 1)(1 + 16L√(2 + δ)/δ)^(2p) / min(δ, 1)

    L must bound ‖y‖/2‖s‖, so it is the larger of (√n·L₀ + 1)/η and (n·L₀ + 1)/2η.
    The lower bound also needs sᵀy ≥ 0 for each stored pair, which sampling can break.

    Args:
        memory_size, min_curvature: p and δ.
        as_printed: use the paper's L = (√n·L₀ + 1)/η and omit min(δ, 1). That is the
            same if n ≤ 4 and δ ≥ 1.

    Examples:
        >>> import jzo
        >>> low, high = jzo.theory.eigenvalue_bounds(4, 1.0, 1.0, memory_size=1)
        >>> f"{low:.1e} {high:.1e}"
        '5.8e-04 3.5e+04'
    """
    n, lipschitz, smoothing = _checked(n, lipschitz, smoothing)
    p = checks.count("memory_size", memory_size)
    delta = checks.real("min_curvature", min_curvature)
    if delta * smoothing**2 > 4:
        raise ValueError(
            f"The bounds need min_curvature * smoothing**2 <= 4, but it is "
            f"{delta * smoothing**2:.3g}. Lower one of them. The paper's choice of "
            f"lipschitz**2 * n / smoothing**2 meets this only if lipschitz**2 * n <= 4."
        )
    smoothness = (n**0.5 * lipschitz + 1) / smoothing
    if not as_printed:
        smoothness = max(smoothness, (n * lipschitz + 1) / (2 * smoothing))
    lower = delta / (32 * (2 + delta) * (p + 1) * smoothness**2)
    with np.errstate(over="ignore"):
        growth = np.float64(1 + 16 * smoothness * (2 + delta) ** 0.5 / delta) ** (2 * p)
    return lower, (4 * p + 1) * float(growth) / (1 if as_printed else min(delta, 1))


def vrsqn_rule(
    n: int,
    lipschitz: float,
    smoothing: float,
    *,
    memory_size: int = 5,
    min_curvature: float = 1.0,
    batch_factor: float = 1.0,
    batch_power: float = 1.1,
    single_sample_iters: int | None = None,
) -> Rule:
    """The theorem for VRSQN-ZO. With L_η = (√n·L₀ + 1)/η and a = `batch_factor`:

        γ = λ̲ / (L_η λ̄²),    N_k = ⌈a·n·L₀η³(k + 1)^batch_power⌉

    The bound is on the mean of ‖∇h_η(x_k)‖² over k < K, where h_η is f_η plus the
    Moreau term. Its `gap` is h_η(x_0) − min h_η. It needs the eigenvalue bounds to
    hold, and L₀ to hold for every ξ. This γ is far too small to use: at p = 5 it is
    typically zero in float32.

    Args:
        batch_power: 1 + b. The bound falls as 1/K if it is above 1.
        single_sample_iters: K, to get the rule with N_k = 1 instead. Its γ is at most
            1/(λ̄·L₀·π^¼·√(16n·L_η·K)).

    Examples:
        >>> import jzo
        >>> rule = jzo.theory.vrsqn_rule(4, 1.0, 1.0, memory_size=1)
        >>> f"{rule.learning_rate:.1e}", int(rule.batch_size(0))
        ('1.5e-13', 4)
    """
    n, lipschitz, smoothing = _checked(n, lipschitz, smoothing)
    curvature: Any = {"memory_size": memory_size, "min_curvature": min_curvature}
    low, high = eigenvalue_bounds(n, lipschitz, smoothing, **curvature)
    smoothness = (n**0.5 * lipschitz + 1) / smoothing
    step = low / smoothness / high / high
    first = checks.real("batch_factor", batch_factor) * n * lipschitz * smoothing**3
    power = checks.real("batch_power", batch_power, zero_ok=True)
    if single_sample_iters is not None:
        iters = checks.count("single_sample_iters", single_sample_iters)
        root = math.pi**0.25 * (16 * n * smoothness * iters) ** 0.5
        step, first, power = min(step, 1 / (high * lipschitz * root)), 1.0, 0.0
    batch_size = schedules.power_batch(first, power)

    def error_bound(num_iters: int, gap: float) -> float:
        iters = checks.count("num_iters", num_iters)
        if step == 0:
            return math.inf
        batches = np.ceil(first * np.arange(1.0, iters + 1) ** power)
        noise = variance_bound(n, lipschitz) * smoothness * (high * step) ** 2
        numerator = 2 * checks.real("gap", gap, zero_ok=True)
        return (numerator + noise * float((1 / batches).sum())) / low / step / iters

    solver = vrsqn_zo(step, smoothing, batch_size, **curvature)
    return Rule(step, batch_size, solver, error_bound)


def infeasibility_bound(
    n: int, lipschitz: float, smoothing: float, residual: float = 0.0
) -> float:
    """dist(x, X) ≤ η(ε + 4(2π)^¼·√n·L₀), where ‖∇h_η(x)‖ ≤ ε = `residual`.

    Examples:
        >>> import jzo
        >>> round(jzo.theory.infeasibility_bound(n=4, lipschitz=1.0, smoothing=0.01), 3)
        0.127
    """
    n, lipschitz, smoothing = _checked(n, lipschitz, smoothing)
    residual = checks.real("residual", residual, zero_ok=True)
    return smoothing * (residual + variance_bound(n, lipschitz) ** 0.5)


@front_end
def estimate_lipschitz(
    fun: Callable,
    x: PyTree,
    *,
    key: Any,
    smoothing: float,
    radius: float = 0.0,
    max_evals: float = 32_000,
    sample: Callable[[Array], PyTree] | None = None,
    data: PyTree = None,
    args: tuple = (),
    constraint: Any = None,
    keep_feasible: bool = False,
    frozen: Any = None,
) -> float:
    """Estimates L₀ as the largest √E‖∇F(y, ξ)‖² at x and at 15 points y around it.

    Each is read from two-point slopes, whose mean square is E‖∇F‖²/n. It is a guide and
    not a bound: it misses steep regions elsewhere, slopes cancel on a symmetric kink,
    and with few evaluations the largest of 16 noisy means is too large.

    Args:
        smoothing: the distance over which slopes are taken.
        radius: the distance from x of the other points, before they are projected.
        max_evals: a hard limit on the calls of `fun`.
        fun, key, sample, data, args, constraint, keep_feasible, frozen: as in
            `jzo.minimize`.

    Examples:
        >>> import jzo
        >>> fun = lambda x: 3 * x[0] + 4 * abs(x[1])
        >>> round(jzo.theory.estimate_lipschitz(fun, [1, 1], key=0, smoothing=0.01))
        5
    """
    radius = checks.real("radius", radius, zero_ok=True)
    problem = Problem(
        fun,
        sample=sample,
        data=data,
        args=args,
        constraint=constraint,
        keep_feasible=keep_feasible,
        frozen=frozen,
    )
    found = gradient_batches(problem, x, key, smoothing, radius, max_evals, _NUM_PLACES)
    square = found.squares.max() if radius else found.squares.mean()
    return math.sqrt(square / found.layout.size)
