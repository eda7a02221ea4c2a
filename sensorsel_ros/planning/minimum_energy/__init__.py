"""Plans that wake as few sensors as they can: to hold `max_error`, or under a price on energy."""
