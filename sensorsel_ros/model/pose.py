"""A rigid transform in three dimensions."""

from __future__ import annotations

from dataclasses import dataclass

from sensorsel_ros.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Pose:
    """The pose of a child frame: its point p is at rotation @ p + position in the parent frame."""

    position: Array  # (3,)
    rotation: Array  # (3, 3)

    def then(self, inner: Pose) -> Pose:
        """Compose two poses: return that of a frame whose pose in this one is `inner`."""
        return Pose(self.position + self.rotation @ inner.position, self.rotation @ inner.rotation)

    def inverse(self) -> Pose:
        return Pose(-self.rotation.T @ self.position, self.rotation.T)
