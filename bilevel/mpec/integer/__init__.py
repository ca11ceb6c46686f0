"""Followers with integer variables: a master problem, cut by the followers' own responses."""
