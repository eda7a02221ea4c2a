"""Simulated targets, robots and sensors, with injected faults."""
