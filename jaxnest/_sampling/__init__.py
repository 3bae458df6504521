"""Compiles a problem and a method into a kernel, and calls it."""
