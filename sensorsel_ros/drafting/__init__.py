"""A first scenario, from what a recording shows."""
