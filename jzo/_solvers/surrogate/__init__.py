"""A solver that fits a local Gaussian process to its evaluations."""

from jzo._solvers.surrogate.solver import surrogate

__all__ = ["surrogate"]
