"""Turn readings into tracks: time steps, late data, fault detection, smoothing and association.

`trackers` picks the tracker for a scenario. `bank_tracker` sorts the readings of single or labelled
targets into steps, and `step` filters one step. `unlabelled` has the tracker for the rest.
"""
