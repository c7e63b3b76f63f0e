"""Low-rank and dense directions under one optimiser: the score against time.

The recipe is the same for all: 16 pairs and one ξ a step, probes of 0.3 times the
size of the first weights, and Adam at 0.3 times that, lowered to 0 in the second half.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jzo
from benchmarks import timing
from benchmarks.jobs import networks, policies

PAIRS, STAGES, STEPS_A_STAGE = 16, 25, 25  # 20,000 evaluations
SOLVED = -300  # a return above which the pendulum stays up
KINDS = {"sign_flip": "sign_flip", "low_rank": "low_rank"}
JOBS = {
    "Pendulum, 3-16-1": functools.partial(
        policies.policy_search, "Pendulum-v1", (3, 16, 1)
    ),
    "digits, 64-80-10": networks.sign_digits,
    "digits, 64-512-10": functools.partial(networks.sign_digits, 512),
}


def curves(problem, directions, seeds):
    """The seconds of a stage once compiled, and each seed's score after each stage."""
    start = problem.start(0)
    n, half = optax.tree.size(start), STAGES * STEPS_A_STAGE // 2
    sigma = 0.3 * float(optax.tree.norm(start)) / n**0.5

    def optimiser(seed):
        return optax.chain(
            jzo.zo_gradient(sigma * n**0.5, PAIRS, key=seed, directions=directions),
            optax.adam(optax.linear_schedule(0.3 * sigma, 0, half, half)),
        )

    def step(carry, key):
        params, state = carry
        updates, state = optimiser(0).update(
            None, state, params, value_fn=lambda params: problem.fun(params, key)
        )
        return (optax.apply_updates(params, updates), state), None

    stage = jax.jit(lambda carry, keys: jax.lax.scan(step, carry, keys)[0])
    scores = []
    for seed in range(seeds):
        params = jax.tree.map(jnp.asarray, problem.start(seed))
        carry = params, optimiser(seed).init(params)
        scores.append([float(problem.score(params))])
        for keys in jax.random.split(jax.random.key(seed), (STAGES, STEPS_A_STAGE)):
            carry = stage(carry, keys)
            scores[-1].append(float(problem.score(carry[0])))
    seconds = timing.interleaved({"": functools.partial(stage, carry, keys)}, 15)[""]
    return seconds, np.array(scores)


def main():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(JOBS), figsize=(11, 3), layout="constrained")
    figures = {}
    for ax, (name, build) in zip(axes, JOBS.items(), strict=True):
        problem, figures[name] = build(), {}
        is_policy = "Pendulum" in name  # which some seeds solve, and others do not
        for label, directions in KINDS.items():
            seconds, scores = curves(problem, directions, 60 if is_policy else 3)
            low, middle, high = np.percentile(scores, [25, 50, 75], 0)
            times = seconds * np.arange(STAGES + 1)
            ax.plot(times, middle, label=label)
            ax.fill_between(times, low, high, alpha=0.15)
            found = f"{middle[-1]:.3g} ({low[-1]:.3g} to {high[-1]:.3g})"
            if is_policy:
                found += f", solved in {np.mean(np.array(scores)[:, -1] > SOLVED):.0%},"
            figures[name][label] = f"{found} in {times[-1]:.2f} s"
        label = "return" if is_policy else "held-out accuracy"
        ax.set(title=name, xlabel="seconds", ylabel=label)
    axes[0].legend(loc="lower right")
    figure.savefig(timing.FIGURES / "low_rank.png", dpi=90)
    rows = [[name, *row.values()] for name, row in figures.items()]
    print(timing.table(["job", *KINDS], rows))
    timing.store("low_rank_scores", figures)


if __name__ == "__main__":
    main()
