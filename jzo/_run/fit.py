"""The final values of `least_squares`, which are about the mean residuals."""

import jax
import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import ratio
from jzo._run.moments import Moments
from jzo._run.records import Assessment


def _of_the_mean(values: Moments, outputs: Moments, size: int) -> tuple[Moments, Array]:
    """Moments whose mean is ‖r̄‖² and whose error is that of it, and its bias.

    For normal noise of covariance C, ‖r‖² has the variance 4μᵀCμ + 2tr(C²), and ‖r̄‖²
    has 4μᵀCμ/N + 2tr(C²)/N². Only the diagonal of C is known, so the rest of tr(C²)
    stays in, and the error is a little too large.
    """
    residuals = jax.tree.map(lambda column: column[:size], outputs)
    count = xp.maximum(values.count, 1).astype(values.mean.dtype)
    variances = residuals.deviation**2
    quartic = 2 * (variances**2).sum()
    variance = xp.maximum(values.deviation**2 - quartic, 0) + quartic / count
    new = Moments(values.count, (residuals.mean**2).sum(), variance * (count - 1))
    return new, ratio(variances.sum(), count)


def of_mean_residuals(final: Assessment, size: int) -> Assessment:
    """The assessment, as if F were the squared norm of the mean of `size` outputs."""
    if not size or final.outputs_at_answer is None or final.outputs_at_start is None:
        return final
    answer, bias = _of_the_mean(final.at_answer, final.outputs_at_answer, size)
    start, first_bias = _of_the_mean(final.at_start, final.outputs_at_start, size)
    # The pairs keep their spread, which is exact for noise that does not depend on x.
    rise = (answer.mean - start.mean) - (bias - first_bias)
    rise = xp.where(final.rise.count > 0, rise, 0).astype(answer.mean.dtype)
    return final.replace(
        at_answer=answer, at_start=start, rise=final.rise.replace(mean=rise)
    )


def standard_errors(final: Assessment, fun: Array, size: int) -> Array:
    """√diag(s²(JᵀJ)⁻¹), where s² is `fun` over the degrees of freedom."""
    unit = final.unit_errors
    assert unit is not None
    if size <= len(unit) and final.outputs_at_answer is not None:
        return xp.full(len(unit), np.inf, unit.dtype)
    return xp.where(
        xp.isinf(unit), np.inf, unit * xp.sqrt(fun / max(size - len(unit), 1))
    )
