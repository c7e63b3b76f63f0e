"""Draws the samples ξ of a problem."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._compile.function import UserFunction
from jzo._core.checks import UNTRACEABLE
from jzo._core.placement import whole_rows
from jzo._core.pytree import (
    AnyArray,
    PyTree,
    reveal,
)
from jzo._objective.problem import Problem, without_geometry
from jzo._sampling import counter


def sample_source(problem: Problem) -> tuple[Problem | None, PyTree]:
    """A problem that only draws, or None without `sample` and `data`. And the data.

    With data, what it draws is the numbers of rows.
    """
    if problem._sample is None and problem._data is None:
        return None, None
    source = with_staged_sample(without_geometry(problem))
    source._fun = source._args = None
    if problem._data is not None:
        size = len(jax.tree.leaves(problem._data)[0])
        source._data = np.arange(size, dtype=np.int32)
    return source, problem._data


def with_staged_sample(problem: Problem) -> Problem:
    """The problem with its `sample` as it is now."""
    problem = copy.copy(problem)
    if isinstance(problem._sample, UserFunction):
        problem._sample = problem._sample.staged(_drawn, _key_type(), is_pure=True)
    return problem


def _key_type() -> Any:
    return jax.ShapeDtypeStruct((), jax.random.key_dtype(counter.KEY_KIND))


def sample_type(problem: Problem) -> PyTree:
    if not problem._is_random:
        return None
    if problem._data is not None:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype),
            problem._data,
        )
    if problem._sample is None:
        return _key_type()
    return getattr(problem._sample.function, "result_types", None)


def draw_samples(
    problem: Problem, key: Array, iteration: AnyArray, samples: AnyArray
) -> PyTree:
    """The ξ of each of `samples`, stacked. None for a deterministic objective."""
    if not problem._is_random:
        return None
    if problem._data is not None:
        size = len(jax.tree.leaves(problem._data)[0])
        rows = counter.row_indices(key, iteration, samples, size)
        return jax.tree.map(lambda leaf: whole_rows(leaf, rows), problem._data)
    keys = counter.sample_keys(key, iteration, samples)
    if problem._sample is None:
        return keys
    return jax.vmap(functools.partial(_drawn, reveal(problem._sample)))(keys)


def _drawn(sample: Callable, key: Array) -> PyTree:
    try:
        return sample(key)
    except (*UNTRACEABLE, TypeError) as error:
        if not isinstance(error, UNTRACEABLE) and not is_about_a_seed(error):
            raise
        raise TypeError(
            "sample cannot be traced by JAX. Draw with jax.random, or draw inside a "
            "function fn(x, seed) and pass jzo.blackbox(fn) as the objective."
        ) from error


def is_about_a_seed(error: Exception) -> bool:
    """NumPy, `random` and `int` each refuse a traced key in words of their own."""
    return any(word in str(error).lower() for word in ("key<", "seed", "prngkey"))


def sample_size(problem: Problem) -> int:
    """How many numbers one ξ holds."""
    key, one = jnp.zeros(4, np.uint32), jnp.zeros(1, np.int32)
    like = jax.eval_shape(lambda: draw_samples(problem, key, 0, one))
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(like))
