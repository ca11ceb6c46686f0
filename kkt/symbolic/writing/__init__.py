"""Indexed formulas as text and as LaTeX."""
