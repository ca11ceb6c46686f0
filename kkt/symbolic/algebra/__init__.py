"""Indexed formulas: their nodes, their values on the data, and their derivatives."""
