"""Reads a user's function: its trace, what depends on what, and what it may not do."""
