"""Stochastic gradient ascent on the gain."""
