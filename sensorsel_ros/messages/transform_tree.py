"""The frames of `/tf` and `/tf_static` over time, for nodes and for bags read without ROS."""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sensorsel_ros.messages.basics import nanoseconds, point_of, rotation_of
from sensorsel_ros.model.errors import RejectedError
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.pose import Pose

KEPT = 10 * NANOSECONDS
"""How far back transforms are kept, as in tf2."""


@dataclass
class _Link:
    """A frame's poses in its parent. A static link has one pose and no stamps."""

    parent: str
    stamps: list[int] = field(default_factory=list)
    poses: list[Pose] = field(default_factory=list)

    def at(self, stamp: int) -> Pose | None:
        """Interpolate. Returns None outside the stamps, as a guess could be far off."""
        if not self.stamps:
            return self.poses[0]
        if not self.stamps[0] <= stamp <= self.stamps[-1]:
            return None
        after = bisect_left(self.stamps, stamp)
        if self.stamps[after] == stamp:
            return self.poses[after]
        (start, end), (one, two) = (
            self.stamps[after - 1 : after + 1],
            self.poses[after - 1 : after + 1],
        )
        share = (stamp - start) / (end - start)
        turn = Rotation.from_matrix(one.rotation.T @ two.rotation).as_rotvec()
        rotation = one.rotation @ Rotation.from_rotvec(share * turn).as_matrix()
        return Pose(one.position + share * (two.position - one.position), rotation)


class TransformTree:
    """Each frame's link to its parent. Names carry no leading slash."""

    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}

    def add(self, transform: Any, *, static: bool) -> None:
        """Take in a TransformStamped. Raises RejectedError if it is unusable."""
        parent, child = transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/")
        pose = Pose(np.array(point_of(transform)), rotation_of(transform.transform.rotation))
        if not (np.abs([*pose.position, pose.rotation[0, 0]]) <= 1e12).all() or parent == child:
            raise RejectedError("bad_value", f"the transform of '{child[:80]}' is unusable")
        link, stamp = self._links.get(child), nanoseconds(transform.header.stamp)
        if static:
            self._links[child] = _Link(parent, [], [pose])
        elif (
            not link
            or link.parent != parent
            or not link.stamps
            or abs(stamp - link.stamps[-1]) > KEPT
        ):
            self._links[child] = _Link(parent, [stamp], [pose])  # It is new, or its clock jumped.
        elif link.stamps[(place := bisect_left(link.stamps, stamp)) :][:1] != [stamp]:
            link.stamps.insert(place, stamp)
            link.poses.insert(place, pose)
            old = bisect_left(link.stamps, link.stamps[-1] - KEPT)
            del link.stamps[:old], link.poses[:old]

    def connects(self, target: str, frame: str) -> bool:
        return self._route(target, frame) is not None

    def latest(self, target: str, frame: str) -> int | None:
        """Return the last time known for connected frames, or None if no link of theirs moves."""
        up, down = self._route(target, frame) or ([], [])
        return min((link.stamps[-1] for link in up + down if link.stamps), default=None)

    def pose(self, target: str, frame: str, stamp: int) -> Pose | None:
        """Return where a frame stood in a target frame, or None if that is not known."""
        if (route := self._route(target, frame)) is None:
            return None
        ends = []
        for links in route:
            end = Pose(np.zeros(3), np.eye(3))
            for link in links:
                if (pose := link.at(stamp)) is None:
                    return None
                end = pose.then(end)
            ends.append(end)
        return ends[1].inverse().then(ends[0])

    def _route(self, target: str, frame: str) -> tuple[list[_Link], list[_Link]] | None:
        """Return the links from the frame, and from the target, up to their common ancestor."""
        up, down = self._ancestors(frame), self._ancestors(target)
        common = next((name for name in up if name in down), None)
        if common is None:
            return None
        one, two = ([self._links[n] for n in names[: names.index(common)]] for names in (up, down))
        return one, two

    def _ancestors(self, frame: str) -> list[str]:
        names = [frame]
        while names[-1] in self._links and self._links[names[-1]].parent not in names:
            names.append(self._links[names[-1]].parent)
        return names
