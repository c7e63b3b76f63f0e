"""Sequential quadratic programming, which `auto` uses under `subject_to`."""

from jzo._solvers.sqp.solver import Sqp

__all__ = ["Sqp"]
