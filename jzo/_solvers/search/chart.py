"""Takes the points of a search that has a model into the user's set."""

import jax
from jax import Array

from jzo._core.pytree import Node
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search.coordinates import Coordinates, coordinates_of


class Chart(Node):
    """The map from the coordinates of the search into the user's set."""

    space: ScaledSpace
    coordinates: Coordinates

    def point(self, u: Array) -> Array:
        rows = self.coordinates.decode(u).reshape(-1, u.shape[-1])
        return jax.vmap(self.space.allowed)(rows).reshape(u.shape)

    def inside(self, u: Array) -> Array:
        return self.coordinates.encode(self.point(u))


def chart_of(space: ScaledSpace, x: Array) -> Chart:
    """A model has no trouble with a bound, so the box is not folded."""
    return Chart(space, coordinates_of(space, x).replace(fold=None))
