"""A bound from the KKT conditions of the followers' reduced forms."""
