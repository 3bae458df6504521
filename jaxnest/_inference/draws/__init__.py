"""A prior that is known only from draws."""
