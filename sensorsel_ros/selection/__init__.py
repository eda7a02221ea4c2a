"""Which sensors to wake: the problem, its limits, bounds and methods."""
