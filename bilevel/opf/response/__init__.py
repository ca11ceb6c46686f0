"""The market as a function of what a leader sets: responses, ties, and forms for bounds."""
