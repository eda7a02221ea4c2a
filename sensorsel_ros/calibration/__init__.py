"""Fit a scenario's sensor and motion parameters to recordings, with or without ground truth.

`calibrate.py` is the entry point. For one target or labelled ones, `labelled.py` runs the stages:

1. `walks.py` reads the recordings, and `paths.py` gives them an initial path.
2. `first_fit.py` locates the sensors of unknown position, and fits Gaussian errors with outliers.
3. `mistakes.py` tests for installation mistakes, and `noise.py` for non-Gaussian errors.
4. `fit.py` selects the corrections to write, and `tuning.py` the motion model.
5. `map_choice.py` and `check.py` cross-validate the error maps and the fitted scenario.

`unlabelled/` handles detectors of unlabelled targets, and `robots.py` finds anchors from odometry.

Array shapes use T for steps, L for sensors, k for readings, m for the values in a reading, v for
scalar values, n for the state's size and p for parameters. Lengths are in metres.
"""
