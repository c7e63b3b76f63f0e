"""Traces a user's functions, and caches the programs that they become."""
