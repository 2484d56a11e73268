"""Learning by identification: explore, identify, solve, and repeat around the controller that results."""
