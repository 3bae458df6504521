"""What makes tiles fast on XLA's CPU backend. None of it changes a draw."""
