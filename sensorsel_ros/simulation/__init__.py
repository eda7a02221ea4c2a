"""The simulated sensor field and its faults."""
