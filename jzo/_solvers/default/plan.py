"""What is decided before a run begins, from its size and its budget alone."""

import math
from typing import NamedTuple

from jzo._core.arrays import xp
from jzo._core.layout import Layout
from jzo._sampling.low_rank import numbers_drawn
from jzo._sets.scaled_space import ScaledSpace

LARGEST_METRIC = 256  # variables, above which a metric costs more than it gains
LARGEST_MODEL = 40  # variables. Residuals and limits say more, so they allow
LARGEST_VECTOR_MODEL = 100
LARGEST_MODEL_BATCH = 64  # pairs, beyond which a batch would fill the model's window
MOST_PAIRS = 16  # in an iteration, unless the user asks for more
FEWEST_PAIRS = 4
WANTED_ITERS = 150  # a tighter budget gets smaller batches
MOST_REPLICAS = 64
CALIBRATION_SHARE = 0.2  # of the budget, for up to
CALIBRATION_ROUNDS = 4
LEAST_LOW_RANK = 2**14  # variables, from which the probes may be of low rank


class Plan(NamedTuple):
    """The shape of a run. It is part of the compiled program.

    Attributes:
        pairs: those in an iteration of the two methods that sample at random.
        model_pairs: those in an iteration of the model, or 0 if there is no model.
        model_evals: the evaluations after which the model gives way.
        is_model_only: the model never gives way, as in `jzo.surrogate`.
        is_batched: the user has asked for `pairs`, so no iteration has fewer.
        replicas: the most samples that one of the model's points is a mean of.
        groups: the sizes of the runs of variables that share a width.
        rounds: of calibration.
        has_trials: whether the evaluations are kept in a table.
    """

    pairs: int
    model_pairs: int
    model_evals: int
    is_model_only: bool
    is_batched: bool
    replicas: int
    groups: tuple[int, ...]
    rounds: int
    has_trials: bool

    @property
    def capacity(self) -> int:
        """The pairs that a proposal has room for."""
        return max(self.pairs, self.model_pairs)


def window_size(n: int) -> int:
    """The trials that the model is fitted to."""
    return min(70 + 8 * n, 256)


def largest_model(space: ScaledSpace) -> int:
    is_plain = space.limits is None and not space.num_residuals
    return LARGEST_MODEL if is_plain else LARGEST_VECTOR_MODEL


def suits_low_rank(space: ScaledSpace, layout: Layout) -> bool:
    """Whether x is mostly large matrices, with nothing that would bend the probes."""
    n, is_plain = layout.size, space.limits is None and not space.num_residuals
    is_free = space.region is None and space.keeps_low_rank and is_plain
    saves = n >= max(LEAST_LOW_RANK, 8 * numbers_drawn(layout.shapes, 1))
    return is_free and saves and not xp.is_numpy  # a black box gets whole points


def make_plan(
    space: ScaledSpace,
    layout: Layout,
    evals: float,
    iters: float,
    batch_size: int | None,
    is_model_only: bool,
    has_model: bool | None = None,
) -> Plan:
    """`has_model` overrules the budget, for a run that is resumed."""
    n, is_plain = layout.size, space.limits is None and not space.num_residuals
    wanted = max(evals / (2 * WANTED_ITERS), min(FEWEST_PAIRS, evals / 40), 2)
    wanted = max(wanted, evals / (2 * max(iters, 1)) - 1)
    pairs = batch_size or int(min(wanted, MOST_PAIRS, max(n, 2)))
    model_pairs = batch_size or max(n // 8, 1)
    model_evals = min(100 + 100 * n, 1000)
    if has_model is None:
        fits = n <= largest_model(space) and model_pairs <= LARGEST_MODEL_BATCH
        # A cheap JAX objective would spend its time on the model, and on compiling it.
        pays = evals <= 2 * model_pairs * iters < math.inf or iters == math.inf > evals
        pays = pays and (xp.is_numpy or evals <= 3 * model_evals)
        has_model = is_model_only or (fits and (pays or not is_plain))
    total = min(evals, 2 * (pairs + 1) * iters)
    replicas = 1 if is_plain else min(total / (2 * window_size(n)), MOST_REPLICAS)

    sizes = tuple(math.prod(shape) for shape in layout.shapes)
    has_layer = any(len(shape) > 1 and math.prod(shape) > 16 for shape in layout.shapes)
    affordable = CALIBRATION_SHARE * total / 2
    by_leaf = n > LARGEST_METRIC or (not has_model and (has_layer or affordable < n))
    groups = tuple(filter(None, sizes)) if by_leaf else (1,) * n
    rounds = min(affordable / max(len(groups), 1 if has_model else pairs), 99)
    return Plan(
        pairs=model_pairs if is_model_only else pairs,
        model_pairs=model_pairs * has_model,
        model_evals=model_evals,
        is_model_only=is_model_only,
        is_batched=batch_size is not None,
        replicas=max(int(replicas), 1),
        groups=groups,
        rounds=min(max(int(rounds), has_model), CALIBRATION_ROUNDS),
        has_trials=has_model or (space.is_whole is not None and n <= LARGEST_METRIC),
    )
