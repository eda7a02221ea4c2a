"""The closed loop as a user writes it, and what it did. Only public names are used."""

from collections import Counter

import numpy as np

from sensorsel_ros import Scenario, Selector, Tracker, parse_scenario


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


class Loop:
    """A Selector and a Tracker for a scenario. A reading is (sensor, value), and perhaps target."""

    def __init__(self, scenario):
        if not isinstance(scenario, Scenario):
            scenario = parse_scenario(scenario)
        self.selector = Selector(scenario)
        self.tracker = Tracker(scenario)
        self.history = History(scenario.sensor_ids)

    def step(self, time, readings, truth=None):
        """Plan a step, and fuse the readings of the sensors that it wakes. Returns the Estimate."""
        command = self.selector.plan(time)
        heard = [reading for reading in readings if reading[0] in command.sensors]
        return self.fuse(command, heard, truth)

    def fuse(self, command, readings, truth=None):
        """Finish a step that has been planned. `truth` has each target's position, by name."""
        for reading in readings:
            self.tracker.add(command.time, *reading)
        estimate = self.tracker.step(command.time, command)
        self.selector.observe(estimate)
        self.history.commands.append(command)
        self.history.readings.append(readings)
        self.history.estimates.append(estimate)
        self.history.truths.append(truth)
        self.history.silent.append(self.selector.silent)
        self.history.drops.append(self.tracker.drops)
        return estimate


class History:
    """Lists with an entry for each step. Arrays of tracks have a row for each step and track."""

    def __init__(self, sensor_ids):
        self.sensor_ids = sensor_ids
        self.commands = []
        self.readings = []
        self.estimates = []
        self.truths = []
        self.silent = []
        self.drops = []  # counted from the start

    @property
    def awake(self):
        """Who measured, (steps, sensors)."""
        return np.array([np.isin(self.sensor_ids, command.sensors) for command in self.commands])

    @property
    def faults(self):
        """Each sensor that was ever named, with its last fault."""
        named = {}
        for estimate in self.estimates:
            named.update(estimate.faults)
        return named

    @property
    def lifetimes(self):
        """The number of steps in which each name had a track."""
        return Counter(name for estimate in self.estimates for name in estimate.tracks)

    @property
    def tracks(self):
        return [track for estimate in self.estimates for track in estimate.tracks.values()]

    @property
    def positions(self):
        return np.array([track.position for track in self.tracks])

    @property
    def covariances(self):
        return np.array([track.covariance for track in self.tracks])

    @property
    def variances(self):
        """The squared error that each track states."""
        return np.trace(self.covariances, axis1=1, axis2=2)

    @property
    def offsets(self):
        """Each track's position less that of the true target of its name."""
        return np.array(
            [
                track.position - truth[name][: len(track.position)]
                for estimate, truth in zip(self.estimates, self.truths, strict=True)
                for name, track in estimate.tracks.items()
            ]
        )

    @property
    def errors(self):
        return np.linalg.norm(self.offsets, axis=1)

    @property
    def rmse(self):
        return rms(self.errors)

    @property
    def nees(self):
        """Each track's e' P^-1 e."""
        offsets = self.offsets
        return np.einsum("ri,rij,rj->r", offsets, np.linalg.inv(self.covariances), offsets)
