"""A lorry, an insulin pump and a hedge. The score is the mean cost of an episode."""

import functools

import jax
import jax.numpy as jnp

from benchmarks.jobs import layers
from benchmarks.jobs.further.policies import BUDGETS, controller
from benchmarks.jobs.job import Job
from benchmarks.jobs.policies import PEERS

# A cautious first prescription. Insulin is in units, and glucose in mg/dL.
FIRST_SETTINGS = {
    "basal_units_an_hour": [0.6] * 6,  # for four hours each
    "grams_a_unit": [15.0] * 3,  # of carbohydrate, at each meal
    "correction_factor": 100.0,  # the fall in glucose expected of one unit
    "target": 140.0,
    "suspend_below": 80.0,
}


def docking_cost(policy, key, steps=100, stride=0.6, cab=4.0, trailer=10.0):
    """A lorry reverses its trailer to a dock at the origin, along the x axis.

    The cost is the miss in metres, plus charges for arriving askew and jackknifing.
    """
    low, high = jnp.array([[25, -10, -0.6, -0.2], [45, 10, 0.6, 0.2]])

    def step(state, _):
        x, y, heading, hitch = state
        observation = jnp.array([x / 40, y / 10, heading, hitch])
        steering = 0.6 * jnp.tanh(layers.forward(policy, observation, jnp.tanh)[0])
        travel = jnp.where((x > 0) & (abs(hitch) < 1.4), -stride, 0)
        turn = travel * jnp.sin(hitch) / trailer
        x += travel * jnp.cos(hitch) * jnp.cos(heading)
        y += travel * jnp.cos(hitch) * jnp.sin(heading)
        hitch += travel * jnp.tan(steering) / cab - turn
        return (x, y, heading + turn, hitch), None

    start = tuple(jax.random.uniform(key, (4,), minval=low, maxval=high))
    x, y, heading, hitch = jax.lax.scan(step, start, length=steps)[0]
    return jnp.hypot(x, y) + 5 * abs(heading) + 10 * (abs(hitch) >= 1.4)


def glucose_risk(settings, key, steps=144):
    """Kovatchev's risk index over a day on a pump, in steps of ten minutes."""
    body, appetite, counting, sensor = jax.random.split(key, 4)
    hour = jnp.arange(steps) / 6
    sensitivity = 45 * jnp.exp(0.15 * jax.random.normal(body))
    grams = jnp.array([45, 70, 85]) * jnp.exp(0.25 * jax.random.normal(appetite, (3,)))
    counted = grams * jnp.exp(0.2 * jax.random.normal(counting, (3,)))
    is_meal = jnp.arange(steps)[:, None] == 6 * jnp.array([7, 12, 18])
    boluses = is_meal @ (counted / jnp.maximum(settings["grams_a_unit"], 1))
    basal = settings["basal_units_an_hour"].repeat(steps // 6) / 6
    liver = 6.5 + 3 * jnp.exp(-(((hour - 6) / 2.5) ** 2))  # more is released at dawn

    def step(state, now):
        glucose, depot, insulin, gut = state
        eaten, bolus, basal, released, error = now
        reading = glucose + error
        correction = reading - settings["target"]
        correction /= jnp.maximum(settings["correction_factor"], 1)
        dose = jnp.maximum(basal + correction / 6, 0)
        dose = bolus + jnp.where(reading < settings["suspend_below"], 0, dose)
        glucose += released + 0.8 * gut - 0.15 * sensitivity * insulin
        glucose = jnp.clip(glucose - 0.01 * (glucose - 110), 20, 600)
        insulin = 0.85 * insulin + 0.15 * depot
        state = glucose, 0.85 * depot + dose, insulin, 0.82 * gut + eaten
        return state, 22.77 * (jnp.log(glucose) ** 1.084 - 5.381) ** 2

    day = (
        is_meal @ grams,
        boluses,
        basal,
        liver,
        8 * jax.random.normal(sensor, (steps,)),
    )
    return jax.lax.scan(step, (130.0, 1.0, 1.0, 0.0), day)[1].mean()


def hedging_error(policy, key, paths=8, days=30, strike=100.0, fee=0.002):
    """The root mean square loss in dollars on a sold call, hedged daily for a fee."""
    regime, market = jax.random.split(key)
    volatility = jax.random.uniform(regime, (paths,), minval=0.1, maxval=0.4)
    daily = volatility / 252**0.5
    returns = jnp.expm1(daily * jax.random.normal(market, (days, paths)) - daily**2 / 2)

    def step(state, now):
        (price, held, cash), (left, change) = state, now
        moneyness = 10 * jnp.log(price / strike)
        observation = jnp.c_[moneyness, jnp.full(paths, left), volatility, held]
        wanted = layers.forward(policy, observation, jax.nn.relu)[:, 0].clip(-1, 2)
        cash += price * (wanted * change - fee * abs(wanted - held))
        return (price * (1 + change), wanted, cash), None

    premium = 0.4 * strike * daily * days**0.5
    start = jnp.full(paths, strike), jnp.zeros(paths), premium
    price, _, cash = jax.lax.scan(step, start, (jnp.linspace(1, 0, days), returns))[0]
    return jnp.sqrt(jnp.mean((jnp.maximum(price - strike, 0) - cash) ** 2))


def lorry():
    return controller(docking_cost, functools.partial(layers.initial, (4, 24, 1)))


def insulin_pump():
    start = {name: jnp.array(x, "float32") for name, x in FIRST_SETTINGS.items()}
    return controller(glucose_risk, lambda _: start)


def hedge():
    return controller(hedging_error, functools.partial(layers.initial, (4, 12, 12, 1)))


JOBS = [
    Job("reversing-lorry", lorry, BUDGETS, PEERS),
    Job("insulin-pump", insulin_pump, BUDGETS, PEERS),
    Job("option-hedge", hedge, BUDGETS, PEERS),
]
