"""States a nested expectation, and reduces it to a program of plain stages."""
