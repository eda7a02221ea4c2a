"""A tracker's output for one step, with one target or several."""

from __future__ import annotations

from dataclasses import dataclass, field

from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.corrections import Corrections

SINGLE = ""
"""The name of the target in a scenario that has only one."""

FAULT_NAMES = ("stuck", "zero", "biased")


@dataclass(frozen=True, eq=False)
class TargetEstimate:
    """One target's track after a step, and how the sensors did on it."""

    track: Track
    heard: tuple[int, ...] = ()  # sensors fused since the last estimate, late ones included
    missed: tuple[int, ...] = ()  # sensors commanded and in range that gave no reading
    lost: bool = False  # nothing has been fused for a while
    nis: float = 0.0  # the normalised innovation squared of this step
    degrees: int = 0  # its degrees of freedom, and so its expected value
    late: tuple[int, ...] = ()  # those of `heard` that an earlier estimate called missed
    refused: tuple[int, ...] = ()  # sensors that gave a reading which was not fused
    distrusted: tuple[int, ...] = ()  # sensors that showed a fault, or if `heard`, may have one
    disputed: bool = False  # readings contradict the track, and which is wrong is undecided
    faults: tuple[tuple[int, str], ...] = ()  # each faulty sensor, with one of FAULT_NAMES
    asleep: float = 0.0  # the probability that its tag is silent, if sensors have a falloff
    lacks_odometry: bool = False  # It is a robot, and the motion model stands in.

    @property
    def stamp(self) -> int:
        return self.track.stamp


@dataclass(frozen=True, eq=False)
class Estimate:
    """All targets after a step."""

    stamp: int
    targets: dict[str, TargetEstimate] = field(default_factory=dict)  # by name, or a track's number
    tentative: tuple[TargetEstimate, ...] = ()  # tracks that are more likely clutter, or gone
    # The existence probability of each of `targets` and then `tentative`. Empty if all are certain.
    existence: tuple[float, ...] = ()
    heard: tuple[int, ...] = ()  # sensors that gave a reading or a scan
    missed: tuple[int, ...] = ()  # sensors that should have given a scan, and did not
    nis: float = 0.0
    degrees: int = 0
    learnt: Corrections = field(default_factory=dict)
    stuck: tuple[int, ...] = ()  # detectors that keep sending one scan
    unattended: frozenset[str] = frozenset()  # named targets whose readings no node fuses just now

    @classmethod
    def of_single(cls, target: TargetEstimate, learnt: Corrections | None = None) -> Estimate:
        """Wrap the estimate of a scenario's only target."""
        return cls(
            stamp=target.track.stamp,
            targets={SINGLE: target},
            heard=target.heard + target.refused,
            nis=target.nis,
            degrees=target.degrees,
            learnt=learnt or {},
        )

    @property
    def faults(self) -> tuple[tuple[int, str], ...]:
        """The sensors that are stuck, or that any target's track finds at fault."""
        faults: dict[int, str] = {}
        for target in self.targets.values():
            faults.update(target.faults)
        faults.update(dict.fromkeys(self.stuck, "stuck"))
        return tuple(sorted(faults.items()))
