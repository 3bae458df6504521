"""Tuning, the stopping rule, devices, checkpoints and progress.

This layer runs on the host, and knows no application.
"""
