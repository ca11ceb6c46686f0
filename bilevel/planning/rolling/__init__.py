"""A long horizon, cleared a window at a time."""
