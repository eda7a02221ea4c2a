"""Policies compared on a recording, and the report."""
