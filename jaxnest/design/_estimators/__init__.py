"""The estimators of an objective at given designs, and the choice among them."""
