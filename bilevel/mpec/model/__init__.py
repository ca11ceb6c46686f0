"""From the user's Pyomo model to a scaled problem, and its structure."""
