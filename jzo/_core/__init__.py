"""Pytrees, the flat vector, checks of arguments, and what else all layers use."""
