"""Tunes an oven's PID controller on a simulator in plain Python, with no settings.

The gains are in their own units, four orders of magnitude apart.
"""

import math

import numpy as np

import jzo

SETPOINT, ROOM, MOST_WATTS, STEP_SECONDS, STEPS = 180.0, 20.0, 3000.0, 10.0, 360


def mean_error(gains, seed):
    """Degrees off the setpoint over an hour, in which the door is opened at random."""
    proportional, integral, derivative = (float(gains[name]) for name in "PID")
    rng = np.random.default_rng(seed)
    jitters, openings = rng.normal(0, 0.5, STEPS), rng.random(STEPS) < 0.01
    element = air = reading = ROOM
    accumulated = total = 0.0
    for jitter, is_opened in zip(jitters.tolist(), openings.tolist(), strict=True):
        previous, reading = reading, air + jitter
        error, warming = SETPOINT - reading, (reading - previous) / STEP_SECONDS
        watts = proportional * error + integral * accumulated - derivative * warming
        accumulated += error * STEP_SECONDS * (0 < watts < MOST_WATTS)
        flow = 15 * (element - air)
        element += STEP_SECONDS * (min(max(watts, 0), MOST_WATTS) - flow) / 1200
        air += STEP_SECONDS * (flow - 6 * (air - ROOM)) / 2500 - 15 * is_opened
        total += abs(SETPOINT - air)
    return total / STEPS


def main():
    start = {"P": 5.0, "I": 0.005, "D": 50.0}
    result = jzo.minimize(
        jzo.blackbox(mean_error),
        start,
        key=0,
        constraint=jzo.box(0, math.inf),
        max_evals=2000,
    )
    if not result.success:
        raise SystemExit(result.message)
    print("An oven's controller, from 2,000 simulated hours:")
    for label, gains in ("start", start), ("tuned", result.x):
        error = np.mean([mean_error(gains, seed) for seed in range(200)])
        settings = ", ".join(f"{name} = {gains[name]:.3g}" for name in "PID")
        print(f"{label}: {error:.1f} degrees off on average, with {settings}")


if __name__ == "__main__":
    main()
