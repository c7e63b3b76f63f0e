"""The call that these tests share."""

import jzo


def solve(fun, x0, bounds=None, max_evals=2000, key=0, **options):
    """The default solver on `fun` as a black box, which compiles nothing."""
    if bounds is not None:
        options["constraint"] = jzo.box(*bounds)
    result = jzo.minimize(
        jzo.blackbox(fun), x0, key=key, max_evals=max_evals, **options
    )
    assert result.success, result.message
    return result


def recorded(fun):
    """`fun`, and a list that gains the point of each call."""
    seen = []

    def call(x):
        seen.append(x.copy())
        return fun(x)

    return call, seen


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
