"""Tracking several targets: labelled ones each by itself, and unlabelled ones together."""
