"""Expressions as polynomials in numbered columns: the form that is analysed and solved."""
