"""The sensor types and their ideal measurement functions. To add one, list it in `KINDS`."""

from sensorsel_ros.model.kinds import (
    arrival,
    bearing,
    distance,
    linear,
    position,
    range_bearing,
    rssi,
)
from sensorsel_ros.model.kinds.base import SensorKind

__all__ = ["KINDS", "SensorKind"]

KINDS = {
    "position": position.KIND,
    "linear": linear.KIND,
    "range": distance.KIND,
    "bearing": bearing.KIND,
    "range_bearing": range_bearing.KIND,
    "rssi": rssi.KIND,
    "arrival": arrival.KIND,
}
