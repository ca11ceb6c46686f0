"""Results for people and for files: summaries, saved folders and plots."""
