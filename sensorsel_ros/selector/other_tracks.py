"""Collects an external tracker's tracks, which may come in one message or in one each."""

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate


class OtherTracks:
    """Keeps each track until a complete list omits it, or `fusion.forget_after` has passed."""

    def __init__(self, scenario: Scenario, drops: Drops) -> None:
        assert scenario.targets is not None
        self._targets = scenario.targets
        self._drops = drops
        self._tracks: dict[str, TargetEstimate] = {}
        self._max_age = scenario.fusion.forget_after * scenario.motion.period  # nanoseconds

    def joined(self, tracks: dict[str, TargetEstimate], stamp: int, *, is_whole: bool) -> Estimate:
        """Add a message's tracks, and return all known ones. `is_whole` says that it lists all."""
        kept = {} if is_whole else self._tracks
        kept = {
            name: track for name, track in kept.items() if abs(stamp - track.stamp) <= self._max_age
        }
        for label, track in tracks.items():
            match = self._targets.find(label) if self._targets.listed else (label, None)
            if match is None:
                self._drops.add(
                    "unknown_target", f"a track is of '{label[:80]}'; see targets in the scenario"
                )
                continue
            name, _ = match
            if name not in kept and len(kept) >= MAX_TARGETS:
                self._drops.add("too_many_targets", f"only {MAX_TARGETS} tracks are planned for")
            else:
                kept[name] = track
        self._tracks = kept
        latest_stamp = max([stamp, *(track.stamp for track in kept.values())])
        return Estimate(latest_stamp, kept)
