"""Problems, level laws, multilevel differences, nested Monte Carlo and `Estimate`.

This layer knows no application.
"""
