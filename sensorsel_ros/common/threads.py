"""Environment variables that keep numerical libraries to one thread, if set before they load."""

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL", "RAYON")}
"""RAYON is for Clarabel. The others are for NumPy, SciPy and SCS."""
