"""How an experiment is stated, and drawn from."""
