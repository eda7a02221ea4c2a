"""Local search over schedules, and fast scoring of the moves that it tries."""
