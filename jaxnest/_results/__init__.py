"""`Estimate`, with its sums, its intervals and its verdict."""
