"""What the user wants minimised: a JAX function or a black box, and its samples."""
