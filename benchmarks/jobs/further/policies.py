"""Controllers tuned in simulation. An evaluation is one episode, the score its cost."""

import functools

import jax
import jax.numpy as jnp

from benchmarks.jobs import layers
from benchmarks.jobs.job import FIRST_SCORING_SEED, Job, Problem
from benchmarks.jobs.policies import PEERS, SCORING_EPISODES

BUDGETS = (20_000,)
GRAVITY = 9.81

# Timid gains for a first flight. The loops work in metres, radians and seconds, and
# their outputs are shares of full throttle.
FIRST_GAINS = {
    "position": {"p": 0.5},
    "speed": {"p": 1.0, "i": 0.1},
    "height": {"p": 0.5},
    "climb": {"p": 0.1, "i": 0.02},
    "pitch": {"p": 3.0},
    "pitch_rate": {"p": 0.05, "i": 0.02},
    "hover_throttle": 0.5,
}


def flight_cost(gains, key, steps=300, dt=0.02):
    """A planar quadrotor flies to a waypoint, with an unknown payload, in gusts.

    The cost is the mean distance in metres, plus a charge for jerking the motors.
    """
    setup, disturbances = jax.random.split(key)
    *waypoint, wind, payload, imbalance = jax.random.uniform(setup, (5,), minval=-1)
    goal_x, goal_z = 3 * waypoint[0], 2 * waypoint[1]
    mass = 1.2 + 0.3 * payload

    def loop(name, error, integral):
        integral += dt * error
        return gains[name]["p"] * error + gains[name]["i"] * integral, integral

    def step(carry, noise):
        (x, z, pitch), (speed, climb, rate), integrals, lift, twist, gust = carry
        error = gains["position"]["p"] * (goal_x - x) - speed + 0.05 * noise[0]
        push, speed_sum = loop("speed", error, integrals[0])
        error = gains["height"]["p"] * (goal_z - z) - climb + 0.05 * noise[1]
        extra, climb_sum = loop("climb", error, integrals[1])
        tilt = jnp.clip(push / GRAVITY, -0.6, 0.6)
        error = gains["pitch"]["p"] * (tilt - pitch) - rate + 0.1 * noise[2]
        turn, rate_sum = loop("pitch_rate", error, integrals[2])

        throttle = gains["hover_throttle"] + extra
        rear, front = jnp.clip(throttle + turn, 0, 1), jnp.clip(throttle - turn, 0, 1)
        more_lift, more_twist = (rear + front) / 2 - lift, (rear - front) / 2 - twist
        lift, twist = lift + 0.3 * more_lift, twist + 0.3 * more_twist  # motors lag
        gust = 0.98 * gust + 0.3 * noise[3]
        drag = 0.3 * (4 * wind + gust - speed)
        rate += dt * (120 * twist + 2 * imbalance - 0.5 * rate)
        speed += dt * (28 * lift * jnp.sin(pitch) + drag) / mass
        climb += dt * ((28 * lift * jnp.cos(pitch) - 0.3 * climb) / mass - GRAVITY)

        pose = x + dt * speed, z + dt * climb, pitch + dt * rate
        integrals = speed_sum, climb_sum, rate_sum
        cost = jnp.hypot(goal_x - x, goal_z - z) + 2 * (
            abs(more_lift) + abs(more_twist)
        )
        return (pose, (speed, climb, rate), integrals, lift, twist, gust), cost

    rest = 0.0, 0.0, 0.0
    start = rest, rest, rest, mass * GRAVITY / 28, 0.0, 0.0
    return jax.lax.scan(step, start, jax.random.normal(disturbances, (steps, 4)))[
        1
    ].mean()


def electricity_bill(policy, key, days=4, capacity=13.5, power=5.0):
    """Dollars a day for a house with solar panels, a battery and hourly prices.

    The policy sets the charging power. Exports earn 30% of the price.
    """
    weather, usage, market = jax.random.split(key, 3)
    hour = jnp.arange(24 * days) % 24
    angle = 2 * jnp.pi * hour / 24
    evening = jnp.exp(-(((hour - 19) / 2.5) ** 2))
    sunshine = jax.random.uniform(weather, (days,), minval=0.1).repeat(24)
    solar = 4 * sunshine * jnp.maximum(-jnp.cos(angle) - 0.1, 0)
    load = (0.6 + 1.6 * evening) * jnp.exp(0.4 * jax.random.normal(usage, hour.shape))
    price = 0.18 + 0.3 * evening - 0.08 * (hour < 6)
    price *= jnp.exp(0.3 * jax.random.normal(market, hour.shape))

    def step(stored, now):
        demand, price = now[:2]
        observation = jnp.append(now, stored / capacity)
        wanted = power * jnp.tanh(layers.forward(policy, observation, jax.nn.relu)[0])
        charge = jnp.clip(wanted, -stored, capacity - stored)
        bought = demand + charge + 0.05 * abs(charge)  # 5% is lost each way
        return stored + charge, price * jnp.maximum(bought, 0.3 * bought)

    hours = jnp.c_[load - solar, price, jnp.sin(angle), jnp.cos(angle)]
    return jax.lax.scan(step, 0.0, hours)[1].sum() / days


def controller(cost, start):
    keys = jax.random.split(jax.random.key(FIRST_SCORING_SEED), SCORING_EPISODES)
    score = jax.jit(lambda x: jax.vmap(cost, (None, 0))(x, keys).mean())
    return Problem(cost, start, score, in_jax=True)


def quadrotor():
    return controller(flight_cost, lambda _: jax.tree.map(jnp.float32, FIRST_GAINS))


def battery():
    start = functools.partial(layers.initial, (5, 16, 16, 1))
    return controller(electricity_bill, start)


JOBS = [
    Job("quadrotor-gains", quadrotor, BUDGETS, PEERS),
    Job("home-battery", battery, BUDGETS, PEERS),
]
