"""The engine for values that come from Python."""
