"""Reads evaluations from before a run, in each form that `known=` takes."""
