"""Offline analysis of a recording: selection policies compared, the report, the smoothed path."""
