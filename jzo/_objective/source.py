"""The samples of a black box that has `sample` or `data`, as NumPy values."""

import jax
import numpy as np

from jzo._compile.cache import compiled
from jzo._core.pytree import AnyArray, PyTree
from jzo._objective.problem import Problem
from jzo._objective.samples import draw_samples, sample_source

_draw_samples = compiled(draw_samples)


class Source:
    def __init__(self, problem: Problem) -> None:
        self._drawer, self._data = sample_source(problem)

    def draw(self, key: AnyArray, iteration: AnyArray, samples: np.ndarray) -> PyTree:
        """The ξ of each of `samples`, stacked. None if fun gets a seed, or nothing."""
        if self._drawer is None:
            return None
        # Padded, so that few shapes are compiled.
        padded = np.resize(samples, 2 ** len(samples).bit_length()).astype(np.int32)
        drawn = jax.device_get(_draw_samples(self._drawer, key, iteration, padded))
        if self._data is None:
            return drawn
        # Rows are picked here, so that the data keep their own types.
        return jax.tree.map(lambda leaf: np.asarray(leaf)[drawn], self._data)
