"""The selector's state about the targets, for each kind of scenario, and the search for them."""
