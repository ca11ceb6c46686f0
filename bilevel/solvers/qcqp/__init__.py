"""Large sparse programs with a few quadratic rows, solved to rounding with their active set."""
