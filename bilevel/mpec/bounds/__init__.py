"""Proving bounds on slacks and multipliers."""
