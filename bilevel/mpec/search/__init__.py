"""Good decisions, and the best confirmed one."""
