"""Doors into optax and other training loops."""
