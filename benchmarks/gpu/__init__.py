"""Compiles for a GPU, with or without one, and models the time of what XLA gives."""
