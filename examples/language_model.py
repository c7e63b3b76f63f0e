"""Fine-tunes distilgpt2 on a score with no gradient: the rank of the right next word.

The prompt "One cat, two" should go on with " cats". The model is scored before and
after on words that it was not trained on. It needs `pip install 'jzo[language]'`, and
downloads distilbert/distilgpt2 (350 MB, Apache 2.0) from Hugging Face.
"""

import argparse
import functools
import json
import pathlib
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from huggingface_hub import snapshot_download
from safetensors.numpy import load_file

import jzo

FILES = "config.json", "model.safetensors", "vocab.json"
SIGMA = 3e-3  # how far a probe moves each weight
LEARNING_RATE = 2e-3


def load(name):
    """The weights, the number of heads and the vocabulary, from a folder or the hub."""
    is_local = pathlib.Path(name).is_dir()
    folder = name if is_local else snapshot_download(name, allow_patterns=FILES)
    config, weights, vocabulary = (pathlib.Path(folder, file) for file in FILES)
    weights = {
        path.removeprefix("transformer."): jnp.asarray(array)
        for path, array in load_file(weights).items()
        if not path.endswith(".attn.bias")  # a mask, and not a weight
    }
    heads = json.loads(config.read_text())["n_head"]
    return weights, heads, json.loads(vocabulary.read_bytes())


def next_word_logits(weights, heads, tokens):
    """GPT-2, as anyone would write it. Nothing here knows about jzo."""

    def normalised(h, name):
        h = jax.nn.standardize(h, epsilon=1e-5)
        return h * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def linear(h, name):
        return h @ weights[f"{name}.weight"] + weights[f"{name}.bias"]

    h = weights["wte.weight"][tokens] + weights["wpe.weight"][: len(tokens)]
    for block in range(sum(path.endswith("ln_1.bias") for path in weights)):
        at = f"h.{block}"
        fused = linear(normalised(h, f"{at}.ln_1"), f"{at}.attn.c_attn")
        q, k, v = fused.reshape(len(h), 3, heads, -1).swapaxes(0, 1)
        mixed = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        h += linear(mixed.reshape(h.shape), f"{at}.attn.c_proj")
        hidden = jax.nn.gelu(linear(normalised(h, f"{at}.ln_2"), f"{at}.mlp.c_fc"))
        h += linear(hidden, f"{at}.mlp.c_proj")
    return weights["wte.weight"] @ normalised(h[-1], "ln_f")


def examples(vocabulary):
    """Rows of a prompt and its answer, for each word that also comes with an s."""
    # Each piece is a whole token, and Ġ stands for the space before one.
    words = [word for word in sorted(vocabulary) if re.fullmatch("Ġ[a-z]{4,}", word)]
    texts = [("One", w, ",", "Ġtwo", f"{w}s") for w in words if f"{w}s" in vocabulary]
    rows = [[vocabulary[piece] for piece in text] for text in texts]
    return np.random.default_rng(0).permutation(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="or a folder")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--pairs", type=int, default=256)
    options = parser.parse_args()

    weights, heads, vocabulary = load(options.model)
    rows = examples(vocabulary)
    unseen, train = map(jnp.asarray, np.split(rows, [len(rows) // 8]))

    def rank(weights, row):
        logits = next_word_logits(weights, heads, row[:-1])
        return 1 + jnp.sum(logits > logits[row[-1]])

    def loss(weights, row):
        return jnp.log(rank(weights, row))

    def report(when, weights):
        ranks = jax.jit(jax.vmap(rank, (None, 0)))(weights, unseen)
        print(
            f"{when}: right on {(ranks == 1).mean():.1%} of {len(unseen)} unseen "
            f"prompts, with a mean log rank of {jnp.log(ranks).mean():.3f}"
        )

    n = optax.tree.size(weights)
    optimiser = optax.chain(
        jzo.zo_gradient(
            SIGMA * n**0.5,
            options.pairs,
            key=0,
            directions="low_rank",
            sample=lambda key: jax.random.choice(key, train),
        ),
        optax.adam(optax.linear_schedule(LEARNING_RATE, 0, options.steps), b1=0.5),
    )

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(weights, state):
        updates, state = optimiser.update(None, state, weights, value_fn=loss)
        return optax.apply_updates(weights, updates), state

    report("Before", weights)
    state, started = optimiser.init(weights), time.monotonic()
    for k in range(1, options.steps + 1):
        weights, state = step(weights, state)
        if k % 5 == 0:
            value, seconds = float(state[0].value), time.monotonic() - started
            print(f"step {k}: mean log rank {value:.2f}, {seconds:.0f} s", flush=True)
    report("After", weights)


if __name__ == "__main__":
    main()
