"""Fit a scenario of unlabelled targets, whose readings must first be paired with the truth."""
