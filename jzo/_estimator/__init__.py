"""The oracles, through which an update rule gets values and gradients of F."""
