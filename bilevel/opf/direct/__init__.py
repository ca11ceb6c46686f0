"""The fast direct solve: sequential quadratic programming in the generators alone."""
