"""A user's function as a traced program and its constants, which cannot go stale."""
