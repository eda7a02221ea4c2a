"""Checks that a range or an angle is really measured from the frame that it is stamped with.

By convention it is, and tf then says where the sensor stands. But many UWB drivers stamp every
anchor's range with the tag's frame, which would move all the anchors onto the robot.
"""

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError, listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.pose import Pose

_TOLERANCE = 0.5  # metres; more than a tape measure errs by, or than sensors on one mount lie apart


class FrameCheck:
    """Compares the frames of sensors' readings with each sensor's `position` in the scenario."""

    def __init__(self, catalogue: Catalogue, drops: Drops) -> None:
        self._catalogue = catalogue
        self._drops = drops
        self._positions = np.array([sensor.position for sensor in catalogue.sensors])
        self._last_frames: dict[int, str] = {}  # by sensor, unless the frame is named after it
        self._warned: set[int] = set()
        self.pinned: set[int] = set()  # sensors that keep their `position`, whatever the frame

    def pin_if_shared(self, sensor: int, frame: str) -> list[int]:
        """Note a reading's frame, and return the sensors that this adds to `pinned`.

        Sensors that stand apart cannot all be fixed to one frame. A distance is the same from
        either end, so it can still be used. An angle is not, so its sensor goes on following tf.
        """
        if self._last_frames.get(sensor) == frame or sensor in self.pinned:
            return []
        self._last_frames[sensor] = frame
        sharing = [index for index, last in self._last_frames.items() if last == frame]
        if not self._is_apart_from_any(sensor, sharing):
            return []

        without_angles = [index for index in sharing if not self._catalogue.is_angle[index].any()]
        if without_angles == sharing:
            outcome = "each keeps its position"
        else:
            outcome = "angles are measured from there"
        names = listing((self._catalogue.ids[index] for index in sharing), 5)
        self._drops.warn(
            "shared_frame",
            f"{names} stand apart but stamp their readings with one frame, '{frame[:80]}', so "
            f"{outcome}. If it is the target's, give them frame: {frame[:80]}; if they are fixed "
            "to it, give own_frame",
        )
        newly_pinned = [index for index in without_angles if index not in self.pinned]
        self.pinned.update(newly_pinned)
        return newly_pinned

    def check_position(self, sensor: int, frame: str, pose: Pose, *, is_own: bool) -> None:
        """Warn, once, if the `pose` that tf gives a sensor's frame is far from its `position`.

        `is_own` says that the frame is named after the sensor. If not, the next reading may yet
        show that the frame is shared, so this one is refused with RejectedError.
        """
        if sensor in self._warned:
            return
        position = self._positions[sensor]
        axes = 3 if position[2] else 2  # A `position` may leave out its height.
        distance = float(np.linalg.norm((pose.position - position)[:axes]))
        if not distance > _TOLERANCE:
            return
        self._warned.add(sensor)

        name = self._catalogue.ids[sensor]
        detail = (
            f"tf puts '{frame[:80]}' {short(distance)} m from the position of {name}, "
            "and is followed"
        )
        if is_own:
            self._drops.warn("moved_by_tf", f"{detail}; correct the one that is wrong")
            return
        detail += f". If that frame is the target's, give the sensor frame: {frame[:80]}"
        self._drops.warn("moved_by_tf", f"{detail}; if it is the sensor's, give own_frame")
        if self._is_apart_from_any(sensor, list(range(len(self._positions)))):
            raise RejectedError(
                "unknown_frame", f"it is not known yet whether '{frame[:80]}' is {name}'s frame"
            )

    def _is_apart_from_any(self, sensor: int, others: list[int]) -> bool:
        distances = np.linalg.norm(self._positions[others] - self._positions[sensor], axis=1)
        return bool((distances > _TOLERANCE).any())
