"""The result of a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sensorsel_ros.calibration.uncertainty import ParameterEstimate
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.model.corrections import Corrections


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fitted scenario, and how far to trust it."""

    document: dict[str, Any]
    readings: dict[int, tuple[int, int]]
    """By sensor, the readings used and the outliers. If unlabelled, the true and the false ones."""
    held_out: dict[str, dict[str, float]] | None
    """`before` and `after` the fit: rmse and nees, and gospa if the targets are unlabelled."""
    notes: list[str]
    warnings: list[str]
    descriptions: list[str] = field(default_factory=list)  # of how the files were read
    maps_held_out: dict[str, dict[str, dict[str, float]]] | None = None  # see `MapChoice.metrics`
    walks: Sequence[Walk] = ()
    parameters: Sequence[ParameterEstimate] = ()
    target_corrections: Corrections = field(default_factory=dict)  # fitted offsets and heights
    why_no_maps: str = "they are not made for unlabelled targets"  # the reason, if it has none
