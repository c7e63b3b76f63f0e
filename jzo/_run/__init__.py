"""A whole run: the loop over iterations, its verdict, and its checkpoints."""
