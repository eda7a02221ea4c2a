"""One least-squares solver for paths and parameters, and the running learner that uses it."""
