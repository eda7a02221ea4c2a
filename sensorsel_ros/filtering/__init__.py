"""The targets' beliefs, their prediction, and their Kalman and Gaussian sum updates."""
