"""Estimate paths and sensor parameters by least squares, offline and beside the running filter.

`solver` is the entry point. It solves a `problem`, a factor graph over `segment`s of readings.
`learner` runs it on a `window` of each target's latest readings, and `storage` saves the result.
"""
