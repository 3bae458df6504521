"""Ragged expansion in fixed-shape masked tiles, and its derivative.

This layer knows nothing of statistics. `docs/architecture.md` explains how its parts fit.
"""
