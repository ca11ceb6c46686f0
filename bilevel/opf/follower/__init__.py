"""The OPF as a Pyomo follower block."""
