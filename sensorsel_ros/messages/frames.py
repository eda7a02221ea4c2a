"""Bring readings and poses into the scenario's frame: by tf, a pose topic, or a mounting."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import is_unknown
from sensorsel_ros.messages.frame_check import FrameCheck
from sensorsel_ros.messages.transform_tree import TransformTree
from sensorsel_ros.model.events import NoiseReport, OdometryReading, PoseReport, Reading, Report
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.pose import Pose
from sensorsel_ros.scenario.scenario import Scenario

_OPTICAL = Pose(np.zeros(3), np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
"""REP 103's optical frame, with z forwards and x to the right, in a body's."""

_USUAL_NAMES = ("{}", "{}_link", "{}_frame")  # a sensor's frame, from its id
_MOST_WAITING = 10_000  # events; a second of a hundred sensors at 100 Hz


class Frames:
    """Every decoded event passes through here. One may wait until tf has caught up with it."""

    def __init__(self, scenario: Scenario, drops: Drops) -> None:
        self._drops, self._tree = drops, TransformTree()
        self._frame, self._period = scenario.network.frame, scenario.motion.period
        self._sensors = sensors = scenario.catalogue.sensors
        self._names, self._check = scenario.catalogue.names, FrameCheck(scenario.catalogue, drops)
        self._patience = max(scenario.fusion.lag * self._period, NANOSECONDS)
        self._waiting: deque[Reading | PoseReport] = deque()
        self._mounted = {
            place: Pose(sensor.position, sensor.mounting)
            for place, sensor in enumerate(sensors)
            if sensor.mounting is not None
        }
        self.named = {  # frames whose sensors follow tf even while they sleep
            name: place
            for place, sensor in enumerate(sensors)
            for name in (
                [sensor.names.own_frame]
                if sensor.names.own_frame
                else [n.format(sensor.id) for n in _USUAL_NAMES]
            )
            if name not in (sensor.names.frame, self._frame)
        }
        self._moved_by_tf: set[int] = set()  # by a frame that is not their own by name
        self._followed: dict[str, int | None] = {}  # those in tf, and the step of the last report

    def place(self, event: Reading | Report) -> list[Reading | Report]:
        """Return what an event comes to in the scenario's frame; nothing, if it must wait."""
        if isinstance(event, (NoiseReport, OdometryReading)):
            return [event]
        if isinstance(event, Reading) and not 0 <= event.sensor < len(self._sensors):
            return [event]  # The tracker refuses it.
        self._give_up(event.stamp)
        frame = event.frame.lstrip("/")
        accepted = self._sensors[event.sensor].names.frame if isinstance(event, Reading) else None
        if frame in ("", self._frame, accepted):
            return self._moved(event, None)
        if not (isinstance(event, Reading) and self._may_be_of_target(event.sensor, frame)):
            return self._from_frame(event, frame)
        events = self._note_shared_frame(event, frame)
        if event.sensor in self._check.standing:  # It needs no tf, which may be late or have ended.
            return events + self._moved(event._replace(frame=""), None)
        return events + self._from_frame(event, frame)

    def _may_be_of_target(self, sensor: int, frame: str) -> bool:
        """Tell whether a reading's frame could be the target's, and not where its sensor stands."""
        return not (self._sensors[sensor].traits.linear or self._names.is_own(sensor, frame))

    def _note_shared_frame(self, reading: Reading, frame: str) -> list[Reading | Report]:
        """Return what follows if a reading shows that sensors keep their positions.

        That is the position of each that tf had moved, and the readings that waited for tf.
        """
        if not self._tree.connects(self._frame, frame):
            return []
        if not (standing := self._check.sharers(reading.sensor, frame)):
            return []
        moved = sorted(self._moved_by_tf.intersection(standing))
        return [*(self._as_given(sensor, reading.stamp) for sensor in moved), *self._retry()]

    def _from_frame(self, event: Reading | PoseReport, frame: str) -> list[Reading | Report]:
        """Place an event by tf or by its sensor's mounting, or keep it until tf has caught up."""
        if not self._tree.connects(self._frame, frame):
            return self._moved(event, self._by_mounting(event, frame))
        latest = self._tree.latest(self._frame, frame) or 0
        if pose := self._tree.pose(self._frame, frame, event.stamp or latest):
            return self._by_tf(event, frame, pose, is_static=not latest)
        if event.stamp < latest:
            self._drop(event, f"tf no longer has '{frame[:80]}' at a message's time")
        else:
            self._waiting.append(event)
        return []

    def transforms(self, message: Any, *, static: bool) -> list[Reading | Report]:
        """Take in a message of tf. Returns the sensors' new poses, and events that had waited."""
        for transform in message.transforms:
            with self._drops.counting():
                self._tree.add(transform, static=static)
                child = transform.child_frame_id.lstrip("/")
                if child in self.named:
                    self._followed.setdefault(child, None)
        events: list[Reading | Report] = []
        for frame, reported in self._followed.items():
            stamp = self._tree.latest(self._frame, frame) or 0
            is_due = static or stamp // self._period != reported  # Once a step will do to plan by.
            if is_due and (pose := self._tree.pose(self._frame, frame, stamp)):
                self._followed[frame] = stamp // self._period
                events.append(_report(self.named[frame], frame, pose, stamp))
                if not stamp:
                    self._check.compare(self.named[frame], frame, pose, is_own=True)
        return events + self._retry()

    def _retry(self) -> list[Reading | Report]:
        """Place the waiting events again. Those that must wait on are kept."""
        events: list[Reading | Report] = []
        waiting, self._waiting = self._waiting, deque()
        for event in waiting:
            with self._drops.counting():
                events += self.place(event)
        return events

    def clear(self) -> None:
        """Forget what has moved, as the clock has gone back."""
        self._tree.clear()
        self._followed = dict.fromkeys(self._followed)
        self.finish()

    def finish(self) -> None:
        """Count the events that still wait, at the end of a recording."""
        self._give_up(2**63)

    def _give_up(self, now: int) -> None:
        waiting = self._waiting
        while waiting and (now - waiting[0].stamp > self._patience or len(waiting) > _MOST_WAITING):
            event = waiting.popleft()
            self._drop(event, f"tf never reached the time of a message in '{event.frame[:80]}'")

    def _drop(self, event: Reading | PoseReport, detail: str) -> None:
        sensor = event.sensor if isinstance(event, Reading) else None
        self._drops.add("no_transform", detail, sensor)

    def _by_tf(
        self, event: Reading | PoseReport, frame: str, pose: Pose, *, is_static: bool
    ) -> list[Reading | Report]:
        """Apply tf's pose of the event's frame, and check it against its sensor's position."""
        if not isinstance(event, Reading) or self._sensors[event.sensor].traits.linear:
            return self._moved(event, pose)
        place = event.sensor
        if self._names.is_own(place, frame):
            if is_static:  # One that moves is meant to leave its position.
                self._check.compare(place, frame, pose, is_own=True)
            return self._moved(event, pose)
        with self._drops.counting(place):
            self._check.compare(place, frame, pose, is_own=False)
            self._moved_by_tf.add(place)
            return self._moved(event, pose)
        return []

    def _as_given(self, place: int, stamp: int) -> PoseReport:
        sensor = self._sensors[place]
        return PoseReport(place, False, sensor.position, sensor.rotation, stamp=stamp)

    def _by_mounting(self, event: Reading | PoseReport, frame: str) -> Pose | None:
        """Return the pose of a position sensor's own frame, if its mounting is known."""
        if not isinstance(event, Reading) or event.sensor not in self._mounted:
            return None
        sensor, pose = self._sensors[event.sensor], self._mounted[event.sensor]
        if not sensor.traits.is_point or not self._names.is_own(event.sensor, frame):
            return None
        return pose.then(_OPTICAL) if "optical" in frame else pose

    def _moved(self, event: Reading | PoseReport, pose: Pose | None) -> list[Reading | Report]:
        """Apply the pose of the event's frame. With None, the event stays in its frame."""
        if isinstance(event, PoseReport):
            return [self._moved_report(event, pose)]
        sensor = self._sensors[event.sensor]
        is_frame_free = sensor.traits.linear and not sensor.traits.is_point
        if pose is None or not event.values or is_frame_free:
            return [_cut(event, sensor.size)]
        if sensor.traits.is_point:
            return [_transformed(event, pose, sensor.size)]
        report = _report(event.sensor, event.frame, pose, event.stamp)  # It measures from there.
        return [report, _cut(event._replace(frame="", pose=report), sensor.size)]

    def _moved_report(self, report: PoseReport, outer: Pose | None) -> PoseReport:
        if outer is not None:
            position = outer.position + outer.rotation @ report.position
            rotation = None if report.rotation is None else outer.rotation @ report.rotation
            report = replace(report, position=position, rotation=rotation, frame="")
        if not report.is_source and report.frame.lstrip("/") in ("", self._frame):
            before = self._mounted.get(report.index)
            rotation = before.rotation if before and report.rotation is None else report.rotation
            if rotation is not None and np.isfinite([*report.position, rotation[0, 0]]).all():
                self._mounted[report.index] = Pose(report.position, rotation)
        return report


def _report(sensor: int, frame: str, pose: Pose, stamp: int) -> PoseReport:
    body = pose.then(_OPTICAL.inverse()) if "optical" in frame else pose
    return PoseReport(sensor, False, body.position, body.rotation, stamp=stamp)


def _cut(reading: Reading, size: int) -> Reading:
    """Keep the values that the sensor measures, and their covariance if it is known."""
    if reading.covariance is None and len(reading.values) == size:
        return reading
    covariance = None if reading.covariance is None else reading.covariance[:size, :size]
    known = None if covariance is None or is_unknown(covariance) else covariance
    return reading._replace(values=reading.values[:size], covariance=known)


def _transformed(reading: Reading, pose: Pose, size: int) -> Reading:
    """Return a point as R p + t, with the covariance R C R', on the first `size` axes.

    Axes of p that those do not depend on may hold anything, as planar sensors' z often does.
    """
    used = np.flatnonzero(np.abs(pose.rotation[:size]).max(axis=0) > 1e-9)
    if len(reading.values) < max(size, 2):
        raise RejectedError(
            "bad_value", f"a point has {len(reading.values)} values, too few to turn"
        )
    turn, covariance = pose.rotation[:size, used], None
    with np.errstate(all="ignore"):  # What is not finite stays so, and the tracker refuses it.
        values = turn @ np.array([*reading.values, 0.0, 0.0])[used] + pose.position[:size]
        if reading.covariance is not None:
            block = reading.covariance[np.ix_(used, used)]
            covariance = None if is_unknown(block) else turn @ block @ turn.T
    return reading._replace(values=tuple(values.tolist()), covariance=covariance, frame="")
