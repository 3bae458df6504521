"""An adaptive study as pure functions of a state of fixed size."""
