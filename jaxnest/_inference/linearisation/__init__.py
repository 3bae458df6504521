"""A model to first order in theta, from one Jacobian of its solve."""
