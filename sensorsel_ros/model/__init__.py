"""The motion and measurement models, and the plain values that nodes exchange."""
