"""The answers of a market with periods or devices to the leader's parameters."""
