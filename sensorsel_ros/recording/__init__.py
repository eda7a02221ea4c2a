"""Bags and CSV files in, bags out."""
