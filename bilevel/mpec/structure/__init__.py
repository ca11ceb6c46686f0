"""What the leader's model says about its followers, without their KKT conditions."""
