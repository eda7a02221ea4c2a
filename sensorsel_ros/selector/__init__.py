"""Receding-horizon selection: planning step after step, from the tracker's estimates.

It adds what a single plan lacks: timing, sensor health, cross-checks, batteries and search.
"""
