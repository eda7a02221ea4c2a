"""Sensor selection for one horizon: build a problem, solve it, and bound the optimal cost."""
