"""The dense networks of the policies and the classifiers."""

import itertools

import jax.numpy as jnp
import numpy as np


def initial(sizes, seed, zeros=False):
    """Weights of variance 1/fan-in and no biases, as libraries start them."""
    rng = np.random.default_rng(seed)

    def layer(inputs, outputs):
        deviation = 0 if zeros else inputs**-0.5
        weights = rng.normal(0, deviation, (inputs, outputs))
        return {"w": jnp.asarray(weights, "float32"), "b": jnp.zeros(outputs)}

    return [layer(*shape) for shape in itertools.pairwise(sizes)]


def forward(layers, inputs, activation):
    for layer in layers[:-1]:
        inputs = activation(inputs @ layer["w"] + layer["b"])
    return inputs @ layers[-1]["w"] + layers[-1]["b"]
