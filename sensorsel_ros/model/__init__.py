"""What a network is: motion, sensor types, noise and the scenario file."""
