"""Policy search in gymnax. An evaluation is one episode, and the score its return."""

import functools

import jax
import jax.numpy as jnp

from benchmarks.jobs import layers
from benchmarks.jobs.job import FIRST_SCORING_SEED, Job, Problem

BUDGETS = 2000, 20_000
PEERS = "Sep_CMA_ES", "PGPE", "Open_ES"
SCORING_EPISODES = 512

# name: (the steps of an episode, the action for the policy's outputs)
ENVIRONMENTS = {
    "Pendulum-v1": (200, lambda outputs: 2 * jnp.tanh(outputs)),
    "Acrobot-v1": (200, jnp.argmax),
    "Reacher-misc": (100, jnp.tanh),
}


@functools.cache
def episode_cost(name):
    import gymnax

    env, params = gymnax.make(name)
    steps, act = ENVIRONMENTS[name]

    def cost(policy, key):
        def step(carry, _):
            observation, state, total, is_over = carry
            action = act(layers.forward(policy, observation, jnp.tanh))
            # Only the reset is random, and `step` would pay for one at every step.
            observation, state, reward, ends, _ = env.step_env(
                key, state, action, params
            )
            total += jnp.where(is_over, 0, reward.squeeze())
            return (observation, state, total, is_over | ends), None

        start = *env.reset_env(key, params), jnp.zeros(()), jnp.array(False)
        return -jax.lax.scan(step, start, length=steps)[0][2]

    return cost


def policy_search(environment, sizes, zeros=False):
    cost = episode_cost(environment)
    keys = jax.random.split(jax.random.key(FIRST_SCORING_SEED), SCORING_EPISODES)
    return Problem(
        cost,
        start=functools.partial(layers.initial, sizes, zeros=zeros),
        score=jax.jit(lambda policy: -jax.vmap(cost, (None, 0))(policy, keys).mean()),
        maximise=True,
        in_jax=True,
    )


def _job(name, *args, **options):
    return Job(name, functools.partial(policy_search, *args, **options), BUDGETS, PEERS)


JOBS = [
    _job("pendulum", "Pendulum-v1", (3, 16, 1)),
    _job("pendulum-zeros", "Pendulum-v1", (3, 16, 1), zeros=True),
    _job("acrobot-zeros", "Acrobot-v1", (6, 3), zeros=True),
    _job("reacher", "Reacher-misc", (8, 32, 2)),
]
