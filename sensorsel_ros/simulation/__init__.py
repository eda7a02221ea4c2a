"""The simulated sensor field, the closed loop and the paper's experiments."""
