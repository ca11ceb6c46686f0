"""The expansion leader: circuits that the market then uses."""
