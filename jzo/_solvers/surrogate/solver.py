"""x"""
from typing import Any
import jax.numpy as jnp
from jzo._core.pytree import static
from jzo._sampling.sampler import Sampler
from jzo._solvers.interface import Solver
from jzo._solvers.state import Info, State
from jzo._solvers.surrogate.search import Search, advanced, first_search


class SurrogateState(State):
    search: Search


class Surrogate(Solver):
    name = "surrogate"
    keeps_feasible = keeps_start = values_new_point = True
    batch: int = static()

    def plan(self, space, layout, evals, iters):
        return Sampler(batch=self.batch, share_sample=True), min(evals, 2 * self.batch * iters)

    def start(self, space, state):
        return SurrogateState(**vars(state) | {"batch_size": jnp.int32(self.batch)}, search=first_search(space, state, self.batch))

    def step(self, oracle, space, state):
        old = state.search
        values = jnp.stack(oracle.lasting_pairs(old.pairs[0], old.pairs[1], old.samples))
        new = advanced(space, state, old, values)
        one = jnp.ones((), state.point.dtype)
        return state.replace(point=new.answer, search=new), Info(new.value.astype(one.dtype), one, one, one, one, state.batch_size)


def surrogate(batch_size=None, known=None):
    return Surrogate(batch_size or 1)
