"""Private: a setting that makes `calibrate` several times as fast in tests."""


def shorten_trials(monkeypatch, steps):
    """Track at most this many held-out steps in each trial. One step leaves the trials out.

    They take most of the time, and choose only the motion and the drift.
    """
    monkeypatch.setattr("sensorsel_ros.calibration.held_out._LONGEST", steps)
