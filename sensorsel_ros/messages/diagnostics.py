"""Builds a `DiagnosticArray`, the standard message for named lists of text pairs."""

from collections.abc import Iterable
from typing import Any

from sensorsel_ros.messages.basics import header, make


def diagnostic_status(name: str, pairs: Iterable[tuple[str, str]], **fields: Any) -> Any:
    """Return a `DiagnosticStatus` with (key, value) pairs as its values, and any further fields."""
    values = [make("diagnostic_msgs/msg/KeyValue", key=key, value=value) for key, value in pairs]
    return make("diagnostic_msgs/msg/DiagnosticStatus", name=name, values=values, **fields)


def diagnostic_array(stamp: int, frame: str, statuses: list[Any]) -> Any:
    """Return a `DiagnosticArray` of statuses, at a stamp in nanoseconds."""
    return make("diagnostic_msgs/msg/DiagnosticArray", header=header(stamp, frame), status=statuses)
