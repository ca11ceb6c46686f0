"""Bi-level optimisation on power networks."""
