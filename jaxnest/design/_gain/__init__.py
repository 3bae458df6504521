"""The expected information gain as a nested expectation."""
