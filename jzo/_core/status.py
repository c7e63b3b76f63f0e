"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. The first five are successes.

    Examples:
        >>> import jzo
        >>> result = jzo.minimize(lambda x: x**2, 1.0, key=0, max_evals=100)
        >>> result.status == jzo.Status.MAX_EVALS
        True
    """

    MAX_EVALS = 1
    MAX_ITERS = 2
    CONVERGED = 3
    STOPPED = 4
    MAX_TIME = 5
    UNFINISHED = 10
    BUDGET_TOO_SMALL = 11
    DIVERGED = 12
    NOT_FINITE = 13
    PRECISION_LOST = 14
    INVALID_SETTING = 15
    EMPTY_SET = 16
    INFEASIBLE = 17


MESSAGES = {
    Status.MAX_EVALS: "Reached max_evals: no further iteration fits in the budget.",
    Status.MAX_ITERS: "Reached max_iters.",
    Status.CONVERGED: "Converged: the estimated residual and its error are below tol.",
    Status.STOPPED: "Stopped by the callback.",
    Status.MAX_TIME: "Reached max_time: no further iteration fits in the time.",
    Status.UNFINISHED: (
        "The run is unfinished. fun is the last iteration's mean, not a fresh "
        "estimate. Pass this result as resume= to go on."
    ),
    Status.BUDGET_TOO_SMALL: (
        "The budget is too small for one iteration and the final value, so x is the "
        "start. Raise max_evals to at least {needed}, or lower batch_size."
    ),
    Status.DIVERGED: (
        "Diverged: a step overflowed, or the run ended clearly above its start. Lower "
        "learning_rate, raise smoothing or batch_size if fun is noisy, or set max_step "
        "for vrsqn_zo. With auto, pass a smaller scale. Then start a new run, in "
        "another folder if it has a checkpoint."
    ),
    Status.NOT_FINITE: (
        "fun is not finite: it only failed or gave NaN or infinity near the iterate. "
        "x is "
        "the last point near which it was finite, or else the start. Check fun there, "
        "or keep it inside its domain with constraint= and keep_feasible=True."
    ),
    Status.PRECISION_LOST: (
        "Precision was lost: x is so large that adding the smoothing does not change "
        "it in {dtype}. Raise smoothing, pass scale=, shift the variables, or use "
        "float64. If x ran away, fun may have no minimum or learning_rate is too high."
    ),
    Status.INVALID_SETTING: (
        "A traced or scheduled setting left its range: smoothing must stay > 0 and "
        "learning_rate >= 0."
    ),
    Status.EMPTY_SET: (
        "The constraint set is empty: no point was found that lies in all of its "
        "parts. Loosen or remove one of them."
    ),
    Status.INFEASIBLE: (
        "x breaks a limit of subject_to. {breaches} If the limits can be met, raise "
        "max_evals or start nearer to a point that meets them. If not, loosen them."
    ),
}
