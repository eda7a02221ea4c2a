"""What the loop asks of a sensor field, simulated or recorded."""

from dataclasses import dataclass, field
from typing import Protocol

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.events import Reading, Report

Truths = Array | dict[str, Array]
"""The target's x, y and z, or those of each of several."""


@dataclass(frozen=True, eq=False)
class Frame:
    """What the sensors sent during one step."""

    readings: list[Reading]
    reports: list[Report] = field(default_factory=list)
    truth: Truths | None = None  # at the step, if known by now


class Source(Protocol):
    """Sensors that answer commands, one step at a time."""

    def next_step(self) -> int | None:
        """Move on and return the step's number, or None at the end. Numbers may jump."""

    def frame(self, active: tuple[int, ...]) -> Frame:
        """Return what these sensors gave in that step."""
