"""The generalized information filter and the tracker built on it."""
