"""Motion, sensor types, noise, and the plain values that nodes exchange."""
