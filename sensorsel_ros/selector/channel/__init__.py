"""What the selector keeps from step to step when it plans links."""
