"""Whether the followers agree with an answer, and whether their ties matter."""
