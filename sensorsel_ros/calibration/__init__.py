"""A scenario's figures, fitted to recordings with ground truth."""
