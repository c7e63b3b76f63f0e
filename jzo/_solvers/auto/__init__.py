"""The default solver. docs/auto.md says how its parts fit together."""

from jzo._solvers.auto.solver import Auto, auto, solver_or_default
from jzo._solvers.auto.state import AutoState

# Old pickles look for the two classes here.
__all__ = ["Auto", "AutoState", "auto", "solver_or_default"]
