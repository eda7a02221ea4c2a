"""Is a range really measured from the frame that it is stamped with?

By convention it is, and tf then says where the sensor stands. But many UWB drivers stamp every
anchor's range with the tag's frame, which would move all the anchors onto the robot.
"""

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError, listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.pose import Pose

_APART = 0.5  # metres; more than a tape measure errs by, or than sensors on one mount lie apart


class FrameCheck:
    """Compares the frames of sensors that measure from where they stand with their `position`."""

    def __init__(self, catalogue: Catalogue, drops: Drops) -> None:
        self._catalogue, self._drops = catalogue, drops
        self._positions = np.array([sensor.position for sensor in catalogue.sensors])
        self._frames: dict[int, str] = {}  # each sensor's last, if not its own by name
        self._compared: set[int] = set()
        self.standing: set[int] = set()  # sensors that keep their `position`, whatever the frame

    def sharers(self, sensor: int, frame: str) -> list[int]:
        """Note a reading's frame, and return the sensors that it now shows to be `standing`.

        Sensors that stand apart cannot all be fixed to one frame. A distance is the same from
        either end, so it can still be used. An angle is not, so its frame is followed.
        """
        if self._frames.get(sensor) == frame or sensor in self.standing:
            return []
        self._frames[sensor] = frame
        users = [one for one, own in self._frames.items() if own == frame]
        if not self._any_apart(sensor, users):
            return []
        found = [one for one in users if not self._catalogue.is_angle[one].any()]
        fate = "each keeps its position" if found == users else "angles are measured from there"
        self._drops.warn(
            "shared_frame",
            f"{listing((self._catalogue.ids[one] for one in users), 5)} stand apart but stamp "
            f"their readings with one frame, '{frame[:80]}', so {fate}. If it is the target's, "
            f"give them frame: {frame[:80]}; if they are fixed to it, give own_frame",
        )
        found = [one for one in found if one not in self.standing]
        self.standing.update(found)
        return found

    def compare(self, sensor: int, frame: str, pose: Pose, *, is_own: bool) -> None:
        """Warn, once, if tf puts a sensor far from its `position`.

        Unless the frame is plainly its own, the next reading may yet show that it is shared. So
        this one is refused, with RejectedError.
        """
        if sensor in self._compared:
            return
        given = self._positions[sensor]
        axes = 3 if given[2] else 2  # A `position` may leave out its height.
        if not (gap := float(np.linalg.norm((pose.position - given)[:axes]))) > _APART:
            return
        self._compared.add(sensor)
        name = self._catalogue.ids[sensor]
        detail = (
            f"tf puts '{frame[:80]}' {short(gap)} m from the position of {name}, and is followed"
        )
        if is_own:
            self._drops.warn("moved_by_tf", f"{detail}; mend the one that is wrong")
            return
        detail += f". If that frame is the target's, give the sensor frame: {frame[:80]}"
        self._drops.warn("moved_by_tf", f"{detail}; if it is the sensor's, give own_frame")
        if self._any_apart(sensor, list(range(len(self._positions)))):
            raise RejectedError("unknown_frame", f"it is open whether '{frame[:80]}' is {name}'s")

    def _any_apart(self, sensor: int, others: list[int]) -> bool:
        gaps = np.linalg.norm(self._positions[others] - self._positions[sensor], axis=1)
        return bool((gaps > _APART).any())
