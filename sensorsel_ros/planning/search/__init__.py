"""Local search on the true objective."""
