"""The settings that keep numerical libraries to one thread. They must be made before those load."""

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL", "RAYON")}
"""For NumPy, SciPy and SCS, and the last for Clarabel."""
