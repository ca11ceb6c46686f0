"""Ways to state complementarity to a solver. Each adds its rows and columns to a Program."""
