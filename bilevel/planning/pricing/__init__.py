"""The pricing leader: network charges that the market responds to."""
