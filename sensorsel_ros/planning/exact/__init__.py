"""Searches that prove a schedule optimal: branch and bound, and integer programming."""
