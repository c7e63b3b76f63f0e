"""JAX's settings, as they stand in this thread."""

import jax


def is_on(name: str) -> bool:
    return bool(getattr(jax.config, name, False))
