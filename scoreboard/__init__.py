"""Accuracy on real recordings and simulated troubles, compared with stored results.

It uses only the public names of `sensorsel_ros`, so it outlives any change inside the package.
docs/benchmarks.md says how to read it.
"""
