import contextlib
import functools
import gc
import os

import jax
import pytest
from hypothesis import settings

from jzo._compile import cache

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=60, database=None
)
settings.load_profile("quick")

# Tracing makes many objects, and JAX's caches keep them, so full collections are slow.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

# Most of the time goes into compiling, so LLVM optimises only where a test asks it to.
UNOPTIMISED = "jax_disable_most_optimizations"
jax.config.update(UNOPTIMISED, True)
# The workers already fill the cores, so compiling on several threads only adds work.
ONE_THREAD = "xla_cpu_parallel_codegen_split_count", 1
_usable = cache._usable


def _usable_in_tests(options):
    chosen = _usable((*options, ONE_THREAD))
    if jax.config.read(UNOPTIMISED):
        chosen.pop("xla_backend_optimization_level", None)
    return chosen


cache._usable = _usable_in_tests


def pytest_collection_modifyitems(items):
    """A docstring's example has nowhere to carry a mark, and most of them compile."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def optimised():
    """For a test that computes much."""
    jax.config.update(UNOPTIMISED, False)
    yield
    jax.config.update(UNOPTIMISED, True)


@pytest.fixture
def as_shipped(optimised, monkeypatch):
    """Undoes the shortcuts above, and takes no program that was compiled with them."""
    monkeypatch.setattr(cache, "_usable", _usable)
    monkeypatch.setattr(cache, "_program", functools.cache(cache._Program))


@pytest.fixture
def strict():
    """JAX's checks for implicit promotion and for a key that is used twice."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.debug_key_reuse(True))
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
