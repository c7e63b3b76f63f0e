"""The default solver. docs/auto.md says how its parts fit together."""

from jzo._solvers.auto.solver import Auto, auto, solver_or_default

__all__ = ["Auto", "auto", "solver_or_default"]
