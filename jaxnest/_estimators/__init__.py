"""The mathematics: level laws, multilevel differences, READ and nested Monte Carlo."""
