"""A new solver and a new kind of direction, from public names alone."""

import jax
import jax.numpy as jnp
from jax import Array

import jzo


def sparse(key: Array, n: int) -> Array:
    """Random signs in about half of the variables, and in one at least."""
    signs, choice = jax.random.split(key)
    order = jax.random.permutation(choice, n)
    return jnp.where(order <= n // 2, jax.random.rademacher(signs, (n,)), 0)


class HeavyBallState(jzo.State):
    velocity: Array


class HeavyBall(jzo.Solver):
    """Polyak's method: v ← βv − γg, x ← Π[x + v]."""

    learning_rate: float
    momentum: float = 0.5
    smoothing: float = 0.01

    def sampling(self, n: int) -> jzo.Sampling:
        return jzo.Sampling(batch_size=8, directions=sparse)

    def start(self, space: jzo.ScaledSpace, state: jzo.State) -> HeavyBallState:
        return HeavyBallState(**vars(state), velocity=jnp.zeros_like(state.point))

    def step(
        self, oracle: jzo.Oracle, space: jzo.ScaledSpace, state: HeavyBallState
    ) -> tuple[HeavyBallState, jzo.Info]:
        x, rate, size = state.point, self.learning_rate, state.batch_size
        found = oracle.gradient(x, self.smoothing, size)
        velocity = self.momentum * state.velocity - rate * found.gradient
        point = space.project(space.move(x, velocity))
        residual = space.descend(x, found.gradient, rate)[1]
        info = jzo.Info(found.value, residual, found.error, rate, self.smoothing, size)
        return state.replace(point=point, velocity=space.between(x, point)), info


if __name__ == "__main__":
    result = jzo.minimize(
        lambda x: ((x - jnp.arange(6)) ** 2).sum(),
        jnp.zeros(6),
        key=0,
        constraint=jzo.box(0, 4),
        solver=HeavyBall(learning_rate=0.05),
        max_iters=300,
    )
    print(result)
