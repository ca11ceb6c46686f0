"""The conditions in symbols: one line for each family of rows, with ∀, Σ and named data."""
