"""The problem: its limits, its objectives, and rounding to a feasible schedule."""
