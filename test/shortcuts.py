"""Private: settings that make `calibrate` and `smooth` quick in tests."""


def shorten_checks(monkeypatch, steps):
    """Hold out at most this many steps in each fold. One step leaves out the check and the maps."""
    monkeypatch.setattr("sensorsel_ros.calibration.held_out._MAX_HELD_OUT_STEPS", steps)


def treat_as_long(monkeypatch, filtered_steps, piece_steps):
    """Let a recording count as long after so many steps, and be fitted in pieces of so many."""
    monkeypatch.setattr("sensorsel_ros.analysis.smoothing._FULLY_FILTERED_STEPS", filtered_steps)
    monkeypatch.setattr("sensorsel_ros.tracking.smoothing._PIECE_STEPS", piece_steps)
    monkeypatch.setattr("sensorsel_ros.calibration.paths._MAX_STEPS", piece_steps)
