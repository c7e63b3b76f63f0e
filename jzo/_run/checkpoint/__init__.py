"""Saves a run in a folder, and opens the saves of every release."""
