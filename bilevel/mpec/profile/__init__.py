"""The leader's value along one of its variables."""
