"""The ways to a bound on the leader's objective."""
