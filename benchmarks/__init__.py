"""Speed, memory and accuracy. Run `python -m benchmarks --help` from the repository's root."""
