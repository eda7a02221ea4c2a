"""Searches that prove the optimum."""
