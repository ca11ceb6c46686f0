"""The followers' KKT conditions as one program that a solver takes."""
