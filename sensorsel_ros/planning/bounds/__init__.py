"""Certified bounds, from convex and linear relaxations."""
