"""What a design is judged by, and the calls that estimate it."""
