"""The one error this package raises for input it cannot take."""


class FollowerError(ValueError):
    """The follower cannot be given KKT conditions. The message names the component and cause."""
