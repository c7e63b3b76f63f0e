"""Small models as their users write them. Each gives (parameters, loss)."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

TOKENS = np.array([[3, 1, 4, 1, 5], [9, 2, 6, 5, 3]])


def normal(*shape, seed=0):
    rng = np.random.default_rng([seed, *shape])
    return jnp.asarray(rng.normal(size=shape) / shape[-1] ** 0.5, np.float32)


X = normal(3, 8)


def score(outputs):
    """Depends on the place of each output, so that a wrong transpose shows."""
    return jnp.sum(jnp.sin(outputs.ravel() + jnp.arange(outputs.size, dtype="float32")))


def plain():
    def loss(p):
        hidden = jnp.tanh(jax.jit(jnp.dot)(X, p["first"]) + p["bias"][None])
        columns = jax.vmap(lambda row: p["second"] @ row)(hidden)
        return score(jax.checkpoint(lambda w: columns @ w.T)(p["first"]))

    return {"first": normal(8, 6), "bias": normal(6), "second": normal(6, 6)}, loss


def stacked():
    def loss(p):
        def layer(h, weights):
            return jnp.tanh(h @ weights[0] + weights[1][None]) @ p["tied"], h.sum()

        h, sums = lax.scan(jax.checkpoint(layer), X, (p["w"], p["b"]), reverse=True)
        h = lax.fori_loop(0, 3, lambda i, h: jnp.tanh(h @ p["w"][i]), h)
        for w in p["w"]:
            h = jnp.tanh(h @ w)
        return score(jax.vmap(jnp.dot, (None, 0))(h, p["w"])) + score(sums)

    return {"w": normal(3, 8, 8), "b": normal(3, 8), "tied": normal(8, 8)}, loss


def control_flow():
    @jax.custom_vjp
    def product(h, w):
        return h @ w

    product.defvjp(lambda h, w: (h @ w, None), lambda _, g: (g, None))
    other = jax.custom_jvp(lambda h, w: h @ w)
    other.defjvp(lambda primals, tangents: (other(*primals), tangents[0]))

    def loss(w):
        def step(carry):
            return carry[0] + 1, jnp.tanh(product(carry[1], carry[2])), carry[2]

        h = lax.while_loop(lambda carry: carry[0] < 2, step, (0, X, w))[1]
        return score(lax.cond(h.sum() > 0, other, lambda h, w: h @ w.T, h, w))

    return normal(8, 8), loss


def rearranged():
    def loss(p):
        q, k = jnp.split(p["fused"], [8], axis=1)
        heads = jnp.einsum("td,dhk->thk", X, q.reshape(8, 2, 4))
        mixed = jnp.einsum("thk,hkd->td", heads, p["out"])
        again = heads.reshape(3, 8) @ (-p["out"].reshape(8, 12) / 3)[::-1, 1::2]
        scaled = X @ (2 * k * normal(1, 4))
        experts = jnp.einsum("td,tde->te", X, p["experts"][jnp.array([1, 0, 1])])
        rows = jnp.take(p["fused"], jnp.array([0, 99, -1]), axis=0, fill_value=0)
        return sum(map(score, [mixed, again, scaled, experts, rows]))

    params = {"fused": normal(8, 12), "out": normal(2, 4, 12)}
    return params | {"experts": normal(2, 8, 6)}, loss


class Block(nn.Module):
    @nn.compact
    def __call__(self, h, _):
        h += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(h))
        return h + nn.Dense(16)(nn.gelu(nn.Dense(24)(h))), None


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        embed = nn.Embed(12, 16)
        axes = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
        h, _ = nn.scan(nn.remat(Block), length=2, **axes)()(embed(tokens), None)
        return embed.attend(nn.Conv(16, (3,))(h))


def linen():
    model = Transformer()
    shapes = jax.eval_shape(model.init, jax.random.key(0), TOKENS)
    params = jax.tree.map(lambda leaf: normal(*leaf.shape), shapes)
    return params, lambda p: score(model.apply(p, TOKENS))


def flax_nnx():
    class Model(nnx.Module):
        def __init__(self, rngs):
            self.embed = nnx.Embed(12, 8, rngs=rngs)
            layers = nnx.vmap(lambda key: nnx.Linear(8, 8, rngs=nnx.Rngs(key)))
            self.layers = layers(jax.random.split(jax.random.key(1), 2))

        def __call__(self, tokens):
            @nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
            def forward(h, layer):
                return jnp.tanh(layer(h))

            return self.embed.attend(forward(self.embed(tokens), self.layers))

    graph, shapes = nnx.split(nnx.eval_shape(lambda: Model(nnx.Rngs(0))))
    params = jax.tree.map(lambda leaf: normal(*leaf.shape), shapes)
    return params, lambda p: score(nnx.merge(graph, p, copy=True)(TOKENS))


def equinox():
    def build(key):
        return (
            eqx.nn.Embedding(12, 8, key=key),
            eqx.nn.Conv1d(8, 8, 3, key=key),
            eqx.nn.GRUCell(8, 8, key=key),
            eqx.nn.MLP(8, 4, 16, 1, key=key),
        )

    def loss(model):
        embed, conv, cell, head = model
        inputs = conv(jax.vmap(embed)(jnp.asarray(TOKENS[0])).T).T
        h, _ = lax.scan(lambda h, x: (cell(x, h), None), jnp.zeros(8), inputs)
        return score(eqx.filter_jit(head)(h))

    def filled(leaf):
        return normal(*leaf.shape) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    return jax.tree.map(filled, eqx.filter_eval_shape(build, jax.random.key(0))), loss


MODELS = {
    model.__name__: model
    for model in (plain, stacked, control_flow, rearranged, linen, flax_nnx, equinox)
}
