"""Evaluate a run: its history, its errors against the ground truth, and its summary."""
