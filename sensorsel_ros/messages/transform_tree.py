"""A buffer of `/tf` and `/tf_static` like tf2's, which also serves bags read without ROS."""

from bisect import bisect_left
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import MAX_COORDINATE, nanoseconds, point_of, rotation_of
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.pose import Pose

TF_CACHE_TIME = 10 * NANOSECONDS
"""How far back transforms are kept, as in tf2."""

_FORGET_AFTER = 6 * TF_CACHE_TIME  # A frame that nobody has sent or asked for in so long has ended.
_MAX_LINKS = 10_000  # static ones, and as many moving ones; a robot has a few hundred


@dataclass
class _Link:
    """A frame's poses in its parent. A static link has one pose and no stamps."""

    parent: str
    stamps: list[int] = field(default_factory=list)  # nanoseconds, rising
    poses: list[Pose] = field(default_factory=list)
    age_when_sent: int = 0  # the tree's age when its newest stamp came
    age_when_used: int = 0  # the tree's age when it was last sent or asked for
    stale_since: int | None = None  # the first of an unbroken run of stamps too old to keep

    def insert(self, stamp: int, pose: Pose) -> None:
        """Keep a pose in order of time, in place of any of the same stamp, and drop old ones."""
        index = bisect_left(self.stamps, stamp)
        if index < len(self.stamps) and self.stamps[index] == stamp:
            self.poses[index] = pose
        else:
            self.stamps.insert(index, stamp)
            self.poses.insert(index, pose)
        expired = bisect_left(self.stamps, self.stamps[-1] - TF_CACHE_TIME)
        del self.stamps[:expired]
        del self.poses[:expired]
        self.stale_since = None

    def at(self, stamp: int) -> Pose | None:
        """Return the pose at a time, interpolated linearly in position and by slerp in rotation.

        Returns None outside the stamps, as an extrapolation could be far off.
        """
        if not self.stamps:
            return self.poses[0]
        if not self.stamps[0] <= stamp <= self.stamps[-1]:
            return None
        index = bisect_left(self.stamps, stamp)
        if self.stamps[index] == stamp:
            return self.poses[index]
        start, end = self.stamps[index - 1 : index + 1]
        before, after = self.poses[index - 1 : index + 1]
        fraction = (stamp - start) / (end - start)
        rotation_vector = Rotation.from_matrix(before.rotation.T @ after.rotation).as_rotvec()
        rotation = before.rotation @ Rotation.from_rotvec(fraction * rotation_vector).as_matrix()
        position = before.position + fraction * (after.position - before.position)
        return Pose(position, rotation)


class TransformTree:
    """Each frame's link to its parent. Names carry no leading slash."""

    def __init__(self) -> None:
        # By child frame, the least recently used first.
        self._static: OrderedDict[str, _Link] = OrderedDict()
        self._moving: OrderedDict[str, _Link] = OrderedDict()
        # Nanoseconds. Publishers' clocks may differ, so it grows by how far any one link advances.
        self._age = 0

    def add(self, transform: Any, *, static: bool) -> None:
        """Take in a TransformStamped. Raises RejectedError if it is unusable or stale."""
        parent = transform.header.frame_id.lstrip("/")
        child = transform.child_frame_id.lstrip("/")
        pose = Pose(np.array(point_of(transform)), rotation_of(transform.transform.rotation))
        is_finite = (np.abs([*pose.position, pose.rotation[0, 0]]) <= MAX_COORDINATE).all()
        if not is_finite or parent == child:
            raise RejectedError("bad_value", f"the transform of '{child[:80]}' is unusable")
        if static:
            self._moving.pop(child, None)
            self._static[child] = _Link(parent, poses=[pose])
        else:
            self._add_moving(parent, child, nanoseconds(transform.header.stamp), pose)
            self._static.pop(child, None)
        self._use_link(child)
        self._forget_unused()

    def clear(self) -> None:
        """Forget all but the static transforms, as when the clock has gone back."""
        self._moving.clear()

    def connects(self, target: str, frame: str) -> bool:
        return self._route(target, frame) is not None

    def latest(self, target: str, frame: str) -> int | None:
        """Return the last stamp at which all moving links between two frames are known, if any."""
        frame_links, target_links = self._route(target, frame) or ([], [])
        newest = (link.stamps[-1] for link in frame_links + target_links if link.stamps)
        return min(newest, default=None)

    def pose(self, target: str, frame: str, stamp: int) -> Pose | None:
        """Return the pose of a frame in a target frame at a time, or None if it is not known."""
        route = self._route(target, frame)
        if route is None:
            return None
        frame_links, target_links = route
        frame_pose = _pose_in_ancestor(frame_links, stamp)
        if frame_pose is None:
            return None
        target_pose = _pose_in_ancestor(target_links, stamp)
        if target_pose is None:
            return None
        return target_pose.inverse().then(frame_pose)

    def _add_moving(self, parent: str, child: str, stamp: int, pose: Pose) -> None:
        link = self._moving.get(child)
        if link and stamp < link.stamps[-1] - TF_CACHE_TIME:
            if link.stale_since is None:
                link.stale_since = stamp
            if stamp - link.stale_since <= TF_CACHE_TIME:
                raise RejectedError(
                    "stale_transform",
                    f"a transform of '{child[:80]}' is far older than its last; "
                    "check that it has one publisher, and use_sim_time",
                )
            link = None  # Only old stamps keep coming, so it was the newest one that was wrong.
        if link is None or link.parent != parent:
            link = _Link(parent, age_when_sent=self._age)
            self._moving[child] = link
        elif stamp > link.stamps[-1]:
            # One wrong stamp must not age all links.
            advance = min(stamp - link.stamps[-1], TF_CACHE_TIME)
            self._age = max(self._age, link.age_when_sent + advance)
            link.age_when_sent = self._age
        link.insert(stamp, pose)

    def _forget_unused(self) -> None:
        moving = self._moving
        while moving and next(iter(moving.values())).age_when_used < self._age - _FORGET_AFTER:
            moving.popitem(last=False)
        for links in (moving, self._static):
            if len(links) > _MAX_LINKS:
                links.popitem(last=False)

    def _use_link(self, child: str) -> _Link | None:
        """Return a frame's link to its parent, and note that it is in use."""
        links = self._static if child in self._static else self._moving
        if link := links.get(child):
            link.age_when_used = self._age
            links.move_to_end(child)
        return link

    def _route(self, target: str, frame: str) -> tuple[list[_Link], list[_Link]] | None:
        """Return the links from the frame, and from the target, up to their common ancestor."""
        frame_chain, frame_links = self._ancestors(frame)
        target_chain, target_links = self._ancestors(target)
        for depth, name in enumerate(frame_chain):
            if name in target_chain:
                return frame_links[:depth], target_links[: target_chain.index(name)]
        return None

    def _ancestors(self, frame: str) -> tuple[list[str], list[_Link]]:
        """Return a frame and those above it, and the links between them. A cycle ends the walk."""
        names = [frame]
        links = []
        while (link := self._use_link(names[-1])) and link.parent not in names:
            names.append(link.parent)
            links.append(link)
        return names, links


def _pose_in_ancestor(links: list[_Link], stamp: int) -> Pose | None:
    """Compose the links from a frame upwards, or return None if one is not known at the time."""
    composed = Pose(np.zeros(3), np.eye(3))
    for link in links:
        pose = link.at(stamp)
        if pose is None:
            return None
        composed = pose.then(composed)
    return composed
