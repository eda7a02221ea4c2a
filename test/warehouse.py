"""A hall whose tags share a channel, and its radios. Nothing here is the package's own code."""

from collections import Counter

import numpy as np
from closed_loop import Loop

DT = 0.1
SIDE = 40.0
RANGE = 22.0
ANCHORS = {
    f"a{n}": np.array(place)
    for n, place in enumerate(
        [[x + y / 9, y + x / 13] for x in (1, 13, 25, 35) for y in (1, 13, 25, 36)]
    )
}


def warehouse(tags=8, *, sensor=None, **selection):
    """Tags t0, t1... with known starts, among 16 anchors."""
    starts = np.random.default_rng(1).uniform(8, SIDE - 8, (tags, 2)).tolist()
    keys = {"type": "range", "noise": 0.01, "max_range": RANGE} if sensor is None else sensor
    return {
        "motion": {"model": "damped_velocity", "dt": DT, "q": 0.1, "time_constant": 5},
        "area": [[0, SIDE]] * 2,
        "targets": [
            {"id": f"t{n}", "prior": {"mean": [x, 0, y, 0], "covariance": [0.04, 0.1, 0.04, 0.1]}}
            for n, (x, y) in enumerate(starts)
        ],
        "sensors": [{"id": name, "position": at.tolist(), **keys} for name, at in ANCHORS.items()],
        "selection": {"horizon": 2, "links": 3, "state_weights": [1, 0, 1, 0], **selection},
        "fusion": {"learn": False},
    }


class Radios:
    """Tags that go round circles of 3 m, and a gateway that measures just what a command names."""

    def __init__(self, document, speeds=None, *, fails=lambda step, anchor, tag: False):
        self.loop = Loop(document)
        self.history = self.loop.history
        self.fails = fails
        self.speeds = speeds or {}  # metres a second; 0.5 by default
        self.starts = {
            tag["id"]: np.array(tag["prior"]["mean"][::2])
            for tag in document["targets"]
            if "prior" in tag
        }
        self.is_late = False  # whether a step's answers come only in the next
        self._sensor = document["sensors"][0]
        self._random = np.random.default_rng(0)
        self._step = 0
        self._held = []

    def places(self):
        found = {}
        for name, start in self.starts.items():
            angle = self.speeds.get(name, 0.5) * self._step * DT / 3
            found[name] = start + 3 * np.array([np.sin(angle), 1 - np.cos(angle)])
        return found

    def run(self, steps):
        for _ in range(steps):
            self._step += 1
            command = self.loop.selector.plan(100 + self._step * DT)
            readings = self._measured(self._held if self.is_late else command.links)
            self._held = command.links
            self.loop.fuse(command, readings, self.places())
        return self

    def _measured(self, links):
        places = self.places()
        readings = []
        known = set(self.history.estimates[-1].tracks) if self.history.estimates else set()
        for anchor, asked in links:
            apart = {name: np.linalg.norm(at - ANCHORS[anchor]) for name, at in places.items()}
            near = [name for name in apart if apart[name] < self._sensor.get("max_range", np.inf)]
            tags = [name for name in near if (name == asked if asked else name not in known)]
            if tags and not self.fails(self._step, anchor, tags[0]):
                known.add(tags[0])
                readings.append((anchor, self._value(apart[tags[0]]), tags[0]))
        return readings

    def _value(self, metres):
        error = self._random.normal(0, self._sensor["noise"] ** 0.5)
        if self._sensor["type"] == "arrival":
            return (metres + error) / self._sensor["speed"]
        return (metres if self._sensor["type"] == "range" else -40 - 20 * np.log10(metres)) + error

    def slots(self, first=0):
        """Count each tag's links from a step on."""
        return Counter(tag for one in self.history.commands[first:] for _, tag in one.links)

    def errors(self, first=0):
        """Return each tag's RMSE from a step on."""
        squares = {}
        history = self.history
        for estimate, truth in zip(history.estimates[first:], history.truths[first:], strict=True):
            for name in estimate.tracks.keys() & truth.keys():
                offset = estimate.tracks[name].position - truth[name]
                squares.setdefault(name, []).append(offset @ offset)
        return {name: np.sqrt(np.mean(own)) for name, own in squares.items()}

    def rmse(self, first=0):
        return np.sqrt(np.mean(np.square(list(self.errors(first).values()))))
