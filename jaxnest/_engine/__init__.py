"""Ragged expansion in fixed-shape masked tiles, and its derivative.

It knows nothing of statistics.
"""
