"""How a batch is cut into chunks, and which random numbers a chunk gets."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jzo._core import checks
from jzo._core.flags import is_on
from jzo._core.linalg import power_of_two_below
from jzo._core.pytree import Numeric
from jzo._sampling import directions
from jzo._sampling.redrawn import Redrawn

_LARGEST_CHUNK = 1024
_BLOCK_NUMBERS = 2**15  # drawn ahead, for as many iterations as they serve
_LONGEST_BLOCK = 128


def _chunk_numbers() -> int:
    """A CPU wants a chunk to stay in cache; an accelerator wants it wide."""
    return 2**20 if jax.default_backend() == "cpu" else 2**24


@dataclasses.dataclass(frozen=True)
class Sampler:
    """The sampling choices that shape the compiled program.

    Attributes:
        kind: the kind of direction.
        share_sample: whether an orthogonal frame uses one ξ.
        chunk_size: the user's limit on `chunk`.
        batch: the number of pairs in a batch, or its typical value if `varies`.
        n, chunk, devices: set by `fitted`. A chunk is one `vmap` call on one device.
    """

    kind: str = "sphere"
    share_sample: bool = False
    chunk_size: int | None = None
    batch: int = 1
    varies: bool = False
    n: int = 0
    chunk: int = 0
    devices: int = 1

    def replace(self, **changes: Any) -> "Sampler":
        return dataclasses.replace(self, **changes)

    def varying(self, typical: float) -> "Sampler":
        """For a batch that changes. It is rounded, so similar runs share a program."""
        return self.replace(batch=power_of_two_below(1.4 * typical), varies=True)

    def fitted(self, n: int, sample_size: int = 0, devices: int = 1) -> "Sampler":
        """Chooses the chunk for n variables and a ξ of `sample_size` numbers."""
        limit = self.chunk_size or min(
            max(_chunk_numbers() // (n + sample_size), 2), _LARGEST_CHUNK
        )
        share = -(-self.batch // devices)
        frame = directions.frame_size(n) if self.kind == "orthogonal" else 1
        if not self.varies and devices == 1 and self.batch <= limit:
            chunk = self.batch
        else:
            # Masked samples are wasted: keep them to about an eighth of the batch.
            chunk = power_of_two_below(min(limit, 2 * share - 1))
            while chunk > 8 and self._waste(share, chunk) > share / 8:
                chunk //= 2
            if 1 < frame <= (self.chunk_size or 4 * share):
                chunk = frame * max(chunk // frame, 1)  # one QR for each frame
        return self.replace(n=n, chunk=chunk, devices=devices)

    def _waste(self, batch: int, chunk: int) -> float:
        return chunk / 2 if self.varies else -batch % chunk

    @property
    def is_single_chunk(self) -> bool:
        return not self.varies and self.devices == 1 and self.chunk >= self.batch

    @property
    def is_frugal(self) -> bool:
        """One probe at a time, and directions redrawn instead of kept."""
        return self.chunk_size == 1

    def block_length(self, sample_size: int) -> int:
        """How many iterations to draw for at once, to spread the cost of dispatch."""
        # Uncompiled, a block is slow. Under vmap, its conditional seems to reuse keys.
        is_debugging = is_on("jax_disable_jit") or is_on("jax_debug_key_reuse")
        if not self.is_single_chunk or self.is_frugal or is_debugging:
            return 1
        rows = directions.rows_drawn(self.kind, self.chunk, self.n)
        numbers = rows * self.n + self.chunk * sample_size
        return min(power_of_two_below(_BLOCK_NUMBERS / numbers), _LONGEST_BLOCK)

    def directions(
        self, key: Array, iteration: Numeric, first: Numeric
    ) -> directions.Directions:
        return _draw(self, key, iteration, None if isinstance(first, int) else first)

    def samples(self, first: Numeric) -> Array:
        """The index of ξ for each pair of the chunk at `first`, or one for all."""
        frame = directions.frame_size(self.n) if self.share_sample else 1
        if not self.varies and self.batch <= frame:
            return jnp.zeros(1, jnp.int32)
        return (first + jnp.arange(self.chunk, dtype=jnp.int32)) // frame


@jax.jit(static_argnums=0)
def _draw(
    sampler: Sampler, key: Array, iteration: Numeric, first: Array | None
) -> directions.Directions:
    start = 0 if first is None else first
    if sampler.is_frugal and sampler.chunk == 1 and sampler.kind != "orthogonal":
        place = key, jnp.asarray(iteration), jnp.int32(start)
        return Redrawn(*place, 1.0, sampler.kind, sampler.n).normalised()
    span = directions.Span(key, iteration, start, sampler.chunk, sampler.n)
    return directions.KINDS[sampler.kind](span)


def checked_sampler(kind: str, share_sample: bool, chunk_size: int | None) -> Sampler:
    """A sampler from a user's `directions`, `share_sample` and `chunk_size`."""
    checks.choice("directions", kind, directions.KINDS)
    if share_sample and kind != "orthogonal":
        raise ValueError(
            f"share_sample=True needs directions='orthogonal', but got {kind!r}."
        )
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size)
    return Sampler(kind, bool(share_sample), chunk_size)
