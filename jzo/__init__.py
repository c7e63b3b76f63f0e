"""Zeroth-order optimisation of noisy, nonsmooth, nonconvex objectives in JAX."""

from jzo import baselines, plot, schedules, theory
from jzo._api.ask_tell import Ask, AskTell
from jzo._api.dense_uses import dense_uses
from jzo._api.least_squares import least_squares
from jzo._api.minimize import minimize
from jzo._api.optax.gradient import value_and_grad, zo_gradient
from jzo._api.optax.lbfgs import scale_by_damped_lbfgs
from jzo._api.optax.solver import as_optax
from jzo._api.scipy import scipy_method
from jzo._api.stationarity import Stationarity, stationarity
from jzo._api.sweep.result import Sweep
from jzo._api.sweep.run import sweep
from jzo._core.pytree import static
from jzo._core.status import Status
from jzo._estimator.factored.interpreter import DenseUse
from jzo._estimator.oracle import Estimate, Oracle
from jzo._objective.blackbox import Blackbox, blackbox
from jzo._objective.problem import Problem
from jzo._run.checkpoint.former import names as _former_names
from jzo._run.driver import Report
from jzo._run.history import History
from jzo._run.result import Result
from jzo._sampling.low_rank import LowRank, low_rank
from jzo._sampling.sampler import Sampling
from jzo._sets.balls import l1_ball, l2_ball, simplex
from jzo._sets.base import ConvexSet
from jzo._sets.box import box
from jzo._sets.intersection import intersection
from jzo._sets.linear import affine, halfspace
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.solver import auto, surrogate
from jzo._solvers.from_optax import from_optax
from jzo._solvers.interface import Solver
from jzo._solvers.settings import BatchRule
from jzo._solvers.state import Info, State
from jzo._solvers.vrg import vrg_zo
from jzo._solvers.vrsqn import vrsqn_zo

_former_names.install()

__version__ = "0.3.0"

__all__ = [
    "Ask",
    "AskTell",
    "BatchRule",
    "Blackbox",
    "ConvexSet",
    "DenseUse",
    "Estimate",
    "History",
    "Info",
    "LowRank",
    "Oracle",
    "Problem",
    "Report",
    "Result",
    "Sampling",
    "ScaledSpace",
    "Solver",
    "State",
    "Stationarity",
    "Status",
    "Sweep",
    "affine",
    "as_optax",
    "auto",
    "baselines",
    "blackbox",
    "box",
    "dense_uses",
    "from_optax",
    "halfspace",
    "intersection",
    "l1_ball",
    "l2_ball",
    "least_squares",
    "low_rank",
    "minimize",
    "plot",
    "scale_by_damped_lbfgs",
    "schedules",
    "scipy_method",
    "simplex",
    "static",
    "stationarity",
    "surrogate",
    "sweep",
    "theory",
    "value_and_grad",
    "vrg_zo",
    "vrsqn_zo",
    "zo_gradient",
]
