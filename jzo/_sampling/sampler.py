"""How a batch is cut into chunks, and which random numbers a chunk gets."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jzo._compile.memory import agreed_device_bytes
from jzo._core import checks
from jzo._core.arrays import xp
from jzo._core.flags import is_on
from jzo._core.linalg import power_of_two_below
from jzo._core.pytree import Numeric, PyTree
from jzo._sampling import directions, low_rank
from jzo._sampling.low_rank import LowRank, Shape
from jzo._sampling.own import Draw, OwnDirections
from jzo._sampling.redrawn import Redrawn

Kind = str | LowRank | Draw  # what a user may pass as `directions`
KIND_NAMES = *directions.KINDS, "low_rank"

_CHUNKS_IN_MEMORY = 8  # a device could hold this many
_CPU_CHUNK_BYTES = 2**28  # a larger chunk makes a CPU no faster
_CPU_CACHE_NUMBERS = 2**20
_LARGEST_CPU_CHUNK, _LARGEST_CHUNK = 1024, 2**16
_DENSE_BYTES = 12  # for each variable of a pair: its direction and its two points
_BLOCK_NUMBERS = 2**15  # drawn ahead, for as many iterations as they serve
_LONGEST_BLOCK = 128


@dataclasses.dataclass(frozen=True)
class Sampler:
    """The sampling choices that shape the compiled program.

    Attributes:
        kind, rank: the kind of direction, and its rank if it is "low_rank".
        share_sample: whether the pairs of a frame use one ξ.
        chunk_size: the user's limit on `chunk`.
        batch: the number of pairs in a batch, or its typical value if `varies`.
        by_leaf: whether the variables come as a list of leaves, and are never joined.
        draw: the function behind the kind "own", or its stand-in once `staged`.
        route: whatever else the rule has decided before tracing. It is hashable.
        shapes, n, chunk, devices: set by `fitted`. A chunk is one `vmap` call on one
            device.
    """

    kind: str = "sphere"
    share_sample: bool = False
    chunk_size: int | None = None
    batch: int = 1
    varies: bool = False
    n: int = 0
    chunk: int = 0
    devices: int = 1
    rank: int = 1
    by_leaf: bool = False
    shapes: tuple[Shape, ...] = ()
    route: Any = None
    draw: Any = None

    def replace(self, **changes: Any) -> "Sampler":
        return dataclasses.replace(self, **changes)

    def staged(self, n: int) -> "Sampler":
        """With a user's own directions as they are now, for a cached program."""
        return self.replace(draw=self.draw and OwnDirections(self.draw, n))

    @property
    def given_kind(self) -> Kind:
        """What the user passed as `directions`."""
        return LowRank(self.rank) if self.rank > 1 else self.draw or self.kind

    @property
    def is_entrywise(self) -> bool:
        """Whether each entry of a direction can be drawn by itself."""
        return self.kind not in ("orthogonal", "low_rank", "own")

    def varying(self, typical: float) -> "Sampler":
        """For a batch that changes. It is rounded, so similar runs share a program."""
        return self.replace(batch=power_of_two_below(1.4 * typical), varies=True)

    def fitted(
        self,
        shapes: tuple[Shape, ...],
        sample_size: int = 0,
        devices: int = 1,
        pair_bytes: Callable[[], int] = int,
    ) -> "Sampler":
        """Chooses the chunk for variables of these shapes.

        Args:
            sample_size: the numbers in one ξ.
            pair_bytes: finds the memory that the objective needs for one pair.
        """
        n = sum(map(math.prod, shapes))
        limit = self.chunk_size or self._largest_chunk(n, sample_size, pair_bytes)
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
        return self.replace(shapes=shapes, n=n, chunk=chunk, devices=devices)

    def _largest_chunk(
        self, n: int, sample_size: int, pair_bytes: Callable[[], int]
    ) -> int:
        """A CPU wants dense directions to stay in cache. An accelerator wants width."""
        room, largest = agreed_device_bytes() // _CHUNKS_IN_MEMORY, _LARGEST_CHUNK
        stored = sample_size + (0 if self.is_low_rank else n)
        if jax.default_backend() == "cpu":
            room = min(room, _CPU_CHUNK_BYTES)
            largest = min(_CPU_CACHE_NUMBERS // max(stored, 1), _LARGEST_CPU_CHUNK)
        if min(largest, self.batch) > 2:  # or else the objective need not be traced
            largest = min(largest, room // max(_DENSE_BYTES * stored, pair_bytes(), 1))
        return max(largest, 2)

    def _waste(self, batch: int, chunk: int) -> float:
        return chunk / 2 if self.varies else -batch % chunk

    @property
    def is_single_chunk(self) -> bool:
        return not self.varies and self.devices == 1 and self.chunk >= self.batch

    @property
    def is_low_rank(self) -> bool:
        return self.kind == "low_rank"

    @property
    def is_frugal(self) -> bool:
        """One probe at a time."""
        return self.chunk_size == 1

    @property
    def is_redrawn(self) -> bool:
        """Whether directions are drawn again for each use, instead of kept."""
        is_single = self.is_frugal and self.chunk == 1
        return self.is_entrywise and (self.by_leaf or is_single)

    def frame(self, n: int) -> int:
        """The most pairs that may share a ξ."""
        return 2**30 if self.is_low_rank else directions.frame_size(n)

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
        self, key: Array, iteration: Numeric, first: Numeric, x: PyTree = None
    ) -> directions.Directions:
        """Those of the chunk at `first`. Redrawn ones are laid out like `x`."""
        if not self.is_redrawn:
            draw: Callable = _draw if xp.is_numpy else _traced_once
            return draw(self, key, iteration, None if isinstance(first, int) else first)
        indices = jnp.int32(first) + jnp.arange(self.chunk, dtype=jnp.int32)
        place = jnp.asarray(key), jnp.asarray(iteration), indices
        drawn = Redrawn(*place, jnp.ones(self.chunk, "float32"), 1.0, self.kind, self.n)
        return drawn.normalised(jax.tree.leaves(jnp.zeros(self.n) if x is None else x))

    def samples(self, first: Numeric) -> Array:
        """The index of ξ for each pair of the chunk at `first`, or one for all."""
        frame = self.frame(self.n) if self.share_sample else 1
        is_one_frame = self.is_low_rank or (not self.varies and self.batch <= frame)
        if self.share_sample and is_one_frame:
            return jnp.zeros(1, jnp.int32)
        return (first + jnp.arange(self.chunk, dtype=jnp.int32)) // frame


def _draw(
    sampler: Sampler, key: Array, iteration: Numeric, first: Array | None
) -> directions.Directions:
    start = 0 if first is None else first
    span = directions.Span(key, iteration, start, sampler.chunk, sampler.n)
    if sampler.is_low_rank:
        return low_rank.factors(span, sampler.shapes, sampler.rank)
    return (sampler.draw or directions.KINDS[sampler.kind])(span)


_traced_once = jax.jit(_draw, static_argnums=0)


def checked_sampler(kind: Kind, share_sample: bool, chunk_size: int | None) -> Sampler:
    """A sampler from a user's `directions`, `share_sample` and `chunk_size`."""
    rank, draw = 1, None
    if isinstance(kind, LowRank):
        rank, kind = kind.rank, "low_rank"
    elif callable(kind) and kind is not low_rank.low_rank:
        kind, draw = "own", kind
    else:
        kind = checks.choice("directions", kind, KIND_NAMES)
    if share_sample and kind not in ("orthogonal", "low_rank"):
        raise ValueError(
            f"share_sample=True needs directions='orthogonal' or 'low_rank', but got "
            f"{kind!r}."
        )
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size)
    return Sampler(kind, bool(share_sample), chunk_size, rank=rank, draw=draw)


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How a solver of your own wants to sample. The fields are as in `jzo.vrg_zo`."""

    batch_size: int
    directions: Kind = "sphere"
    share_sample: bool = False
    chunk_size: int | None = None
