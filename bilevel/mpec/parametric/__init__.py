"""Followers that are linear or convex quadratic programs, as functions of their parameters."""
