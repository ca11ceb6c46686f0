"""Proving a pessimistic optimum: a search in which the followers' worse ties become cuts."""
