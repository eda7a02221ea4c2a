"""Read recorded data (bags, tables or arrays) and its ground truth, and play it back by steps."""
