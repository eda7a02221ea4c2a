"""Utilities that know nothing of tracking: arrays, errors, checked input, files and workers."""
