"""A posterior that a network learns from simulations."""
