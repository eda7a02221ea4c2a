"""A tracker's word on several targets."""

from dataclasses import dataclass, field

from sensorsel_ros.estimation.track import Estimate, Track


@dataclass(frozen=True, eq=False)
class Estimates:
    """One step."""

    stamp: int
    targets: dict[str, Estimate] = field(default_factory=dict)  # by name, or a track's number
    tentative: tuple[Track, ...] = ()  # tracks that are more likely clutter, or gone
    existence: tuple[float, ...] = ()  # the chance of each of those two, in order; empty if sure
    heard: tuple[int, ...] = ()  # sensors that gave a reading or a scan
    missed: tuple[int, ...] = ()  # sensors that should have given a scan, and did not
    nis: float = 0.0
    degrees: int = 0

    @property
    def faults(self) -> tuple[tuple[int, str], ...]:
        """The sensors that any target's track finds at fault."""
        return tuple(sorted(dict(f for one in self.targets.values() for f in one.faults).items()))
