"""Transforms readings and poses into the scenario's frame: by tf, a pose topic, or a mounting.

A point is transformed itself. A range or an angle keeps its values, and the pose of its frame
becomes the pose of its sensor.
"""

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
"""The pose of REP 103's optical frame (z forwards, x to the right) in the body's frame."""

_USUAL_FRAME_NAMES = ("{}", "{}_link", "{}_frame")  # a sensor's frame, from its id
_MAX_WAITING = 10_000  # events; a second of a hundred sensors at 100 Hz
_END_OF_TIME = 2**63  # nanoseconds, later than any stamp
_ROUNDING = 1e-9  # An entry of a rotation matrix below this is a rounded zero.


class Frames:
    """Every decoded event passes through here. One may wait until tf has reached its stamp."""

    def __init__(self, scenario: Scenario, drops: Drops) -> None:
        self._drops = drops
        self._frame = scenario.network.frame
        self._period = scenario.motion.period
        self._sensors = scenario.catalogue.sensors
        self._names = scenario.catalogue.names
        self._tree = TransformTree()
        self._check = FrameCheck(scenario.catalogue, drops)
        # An event waits as long as the tracker could still fuse it, and at least a second.
        self._max_wait = max(scenario.fusion.lag * self._period, NANOSECONDS)
        self._waiting: deque[Reading | PoseReport] = deque()
        self._mountings = {
            index: Pose(sensor.position, sensor.mounting)
            for index, sensor in enumerate(self._sensors)
            if sensor.mounting is not None
        }
        self.named = _sensors_by_frame(scenario)  # These follow tf even while they sleep.
        # Those frames of `named` that tf has sent, each with the step of its last pose report.
        self._reported_steps: dict[str, int | None] = {}
        self._moved_by_tf: set[int] = set()  # sensors moved by a frame not named after them

    def place(self, event: Reading | Report) -> list[Reading | Report]:
        """Return an event in the scenario's frame, after any pose reports that it implies.

        The list is empty if the event is dropped or must wait for tf. An event in a frame that
        nothing connects to the scenario's keeps that frame, and the tracker refuses it.
        """
        if isinstance(event, (NoiseReport, OdometryReading)):
            return [event]
        if isinstance(event, Reading) and not 0 <= event.sensor < len(self._sensors):
            return [event]  # The tracker refuses it.
        self._drop_overdue(event.stamp)
        frame = event.frame.lstrip("/")
        # A sensor's key `frame` names a frame that is taken as the scenario's.
        alias = self._sensors[event.sensor].names.frame if isinstance(event, Reading) else None
        if frame in ("", self._frame, alias):
            return self._apply_pose(event, None)
        if not (isinstance(event, Reading) and self._may_be_target_frame(event.sensor, frame)):
            return self._transform_or_wait(event, frame)
        events = self._note_shared_frame(event, frame)
        if event.sensor in self._check.pinned:  # It needs no tf, which may be late or have ended.
            return events + self._apply_pose(event._replace(frame=""), None)
        return events + self._transform_or_wait(event, frame)

    def transforms(self, message: Any, *, static: bool) -> list[Reading | Report]:
        """Take in a TFMessage. Return the sensors' new poses, and the events that waited for it."""
        for transform in message.transforms:
            with self._drops.counting():
                self._tree.add(transform, static=static)
                child = transform.child_frame_id.lstrip("/")
                if child in self.named:
                    self._reported_steps.setdefault(child, None)
        events: list[Reading | Report] = []
        for frame, reported_step in self._reported_steps.items():
            stamp = self._tree.latest(self._frame, frame) or 0  # 0 if all its links are static
            step = stamp // self._period
            if step == reported_step and not static:  # One pose a step is enough for planning.
                continue
            pose = self._tree.pose(self._frame, frame, stamp)
            if pose is None:
                continue
            self._reported_steps[frame] = step
            sensor = self.named[frame]
            events.append(_sensor_pose_report(sensor, frame, pose, stamp))
            if not stamp:
                self._check.check_position(sensor, frame, pose, is_own=True)
        return events + self._retry_waiting()

    def clear(self) -> None:
        """Forget the moving transforms and the waiting events, as the clock has gone back."""
        self._tree.clear()
        self._reported_steps = dict.fromkeys(self._reported_steps)
        self.finish()

    def finish(self) -> None:
        """Drop and count the events that still wait, at the end of a recording."""
        self._drop_overdue(_END_OF_TIME)

    def _may_be_target_frame(self, sensor: int, frame: str) -> bool:
        """Tell whether a reading's frame could be the target's, and not where its sensor stands."""
        return not (
            self._sensors[sensor].kind_definition.linear or self._names.is_own(sensor, frame)
        )

    def _note_shared_frame(self, reading: Reading, frame: str) -> list[Reading | Report]:
        """Return the events that follow if a reading shows that sensors apart share its frame.

        Those are the scenario's pose of each that tf had moved, and the readings that waited.
        """
        if not self._tree.connects(self._frame, frame):
            return []
        newly_pinned = self._check.pin_if_shared(reading.sensor, frame)
        if not newly_pinned:
            return []
        moved = sorted(self._moved_by_tf.intersection(newly_pinned))
        restored = [self._scenario_pose_report(sensor, reading.stamp) for sensor in moved]
        return [*restored, *self._retry_waiting()]

    def _transform_or_wait(self, event: Reading | PoseReport, frame: str) -> list[Reading | Report]:
        """Transform an event by tf or by its sensor's mounting, or keep it until tf catches up."""
        if not self._tree.connects(self._frame, frame):
            return self._apply_pose(event, self._mounting_pose(event, frame))
        latest = self._tree.latest(self._frame, frame) or 0
        if pose := self._tree.pose(self._frame, frame, event.stamp or latest):
            return self._apply_tf_pose(event, frame, pose, is_static=not latest)
        if event.stamp < latest:
            self._drop(event, f"tf no longer has '{frame[:80]}' at a message's time")
        else:
            self._waiting.append(event)
        return []

    def _retry_waiting(self) -> list[Reading | Report]:
        """Place the waiting events again. Those that tf has still not reached go on waiting."""
        waiting = self._waiting
        self._waiting = deque()
        events: list[Reading | Report] = []
        for event in waiting:
            with self._drops.counting():
                events += self.place(event)
        return events

    def _drop_overdue(self, now: int) -> None:
        waiting = self._waiting
        while waiting and (now - waiting[0].stamp > self._max_wait or len(waiting) > _MAX_WAITING):
            event = waiting.popleft()
            self._drop(event, f"tf never reached the time of a message in '{event.frame[:80]}'")

    def _drop(self, event: Reading | PoseReport, detail: str) -> None:
        sensor = event.sensor if isinstance(event, Reading) else None
        self._drops.add("no_transform", detail, sensor)

    def _apply_tf_pose(
        self, event: Reading | PoseReport, frame: str, pose: Pose, *, is_static: bool
    ) -> list[Reading | Report]:
        """Apply tf's pose of the event's frame, and check it against its sensor's position."""
        if not isinstance(event, Reading) or self._sensors[event.sensor].kind_definition.linear:
            return self._apply_pose(event, pose)
        sensor = event.sensor
        if self._names.is_own(sensor, frame):
            if is_static:  # A moving sensor is meant to leave its position.
                self._check.check_position(sensor, frame, pose, is_own=True)
            return self._apply_pose(event, pose)
        with self._drops.counting(sensor):
            self._check.check_position(sensor, frame, pose, is_own=False)
            self._moved_by_tf.add(sensor)
            return self._apply_pose(event, pose)
        return []  # The check refused it.

    def _scenario_pose_report(self, index: int, stamp: int) -> PoseReport:
        """Return a report that puts a sensor back where the scenario has it."""
        sensor = self._sensors[index]
        return PoseReport(index, False, sensor.position, sensor.rotation, stamp=stamp)

    def _mounting_pose(self, event: Reading | PoseReport, frame: str) -> Pose | None:
        """Return the pose of a position sensor's own frame, if its mounting is known."""
        if not isinstance(event, Reading) or event.sensor not in self._mountings:
            return None
        is_point = self._sensors[event.sensor].kind_definition.is_point
        if not (is_point and self._names.is_own(event.sensor, frame)):
            return None
        mounting = self._mountings[event.sensor]
        return mounting.then(_OPTICAL) if "optical" in frame else mounting

    def _apply_pose(self, event: Reading | PoseReport, pose: Pose | None) -> list[Reading | Report]:
        """Apply the pose of the event's frame. With None, the event stays in its frame."""
        if isinstance(event, PoseReport):
            report = event if pose is None else _transformed_report(event, pose)
            self._update_mounting(report)
            return [report]
        sensor = self._sensors[event.sensor]
        is_frame_independent = sensor.kind_definition.linear and not sensor.kind_definition.is_point
        if pose is None or not event.values or is_frame_independent:
            return [_trimmed(event, sensor.size)]
        if sensor.kind_definition.is_point:
            return [_transformed_point(event, pose, sensor.size)]
        # A range or an angle is measured from its frame, so the sensor is there.
        report = _sensor_pose_report(event.sensor, event.frame, pose, event.stamp)
        return [report, _trimmed(event._replace(frame="", pose=report), sensor.size)]

    def _update_mounting(self, report: PoseReport) -> None:
        """Take a sensor's pose as its mounting, if it is finite and in the scenario's frame."""
        if report.is_source or report.frame.lstrip("/") not in ("", self._frame):
            return
        rotation = report.rotation
        if rotation is None and report.index in self._mountings:
            rotation = self._mountings[report.index].rotation
        if rotation is not None and np.isfinite([*report.position, rotation[0, 0]]).all():
            self._mountings[report.index] = Pose(report.position, rotation)


def _sensors_by_frame(scenario: Scenario) -> dict[str, int]:
    """Return sensors' indices by their `own_frame`, or else by the usual names of their frames."""
    indices = {}
    for index, sensor in enumerate(scenario.catalogue.sensors):
        if sensor.names.own_frame:
            frames = [sensor.names.own_frame]
        else:
            frames = [pattern.format(sensor.id) for pattern in _USUAL_FRAME_NAMES]
        for frame in frames:
            if frame not in (sensor.names.frame, scenario.network.frame):
                indices[frame] = index
    return indices


def _sensor_pose_report(sensor: int, frame: str, pose: Pose, stamp: int) -> PoseReport:
    """Return the pose of a sensor's body, given that of its frame, which may be an optical one."""
    body = pose.then(_OPTICAL.inverse()) if "optical" in frame else pose
    return PoseReport(sensor, False, body.position, body.rotation, stamp=stamp)


def _transformed_report(report: PoseReport, frame_pose: Pose) -> PoseReport:
    position = frame_pose.position + frame_pose.rotation @ report.position
    rotation = None if report.rotation is None else frame_pose.rotation @ report.rotation
    return replace(report, position=position, rotation=rotation, frame="")


def _trimmed(reading: Reading, size: int) -> Reading:
    """Keep the `size` values that the sensor measures, and their covariance if it is known."""
    if reading.covariance is None and len(reading.values) == size:
        return reading
    covariance = None if reading.covariance is None else reading.covariance[:size, :size]
    if covariance is not None and is_unknown(covariance):
        covariance = None
    return reading._replace(values=reading.values[:size], covariance=covariance)


def _transformed_point(reading: Reading, pose: Pose, size: int) -> Reading:
    """Return a point p as R p + t, with the covariance R C R', on the first `size` axes.

    Axes of p that those do not depend on may hold anything, as planar sensors' z often does.
    """
    if len(reading.values) < max(size, 2):
        raise RejectedError(
            "bad_value", f"a point has {len(reading.values)} values, too few to transform"
        )
    used_axes = np.flatnonzero(np.abs(pose.rotation[:size]).max(axis=0) > _ROUNDING)
    rotation = pose.rotation[:size, used_axes]
    point = np.array([*reading.values, 0.0, 0.0])[used_axes]
    covariance = None
    with np.errstate(all="ignore"):  # What is not finite stays so, and the tracker refuses it.
        values = rotation @ point + pose.position[:size]
        if reading.covariance is not None:
            block = reading.covariance[np.ix_(used_axes, used_axes)]
            covariance = None if is_unknown(block) else rotation @ block @ rotation.T
    return reading._replace(values=tuple(values.tolist()), covariance=covariance, frame="")
