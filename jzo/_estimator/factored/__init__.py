"""Runs a JAX function on matrices W + abᵀ without ever forming them."""
