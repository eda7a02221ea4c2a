"""A sensor's real charge, from `sensor_msgs/BatteryState`."""

from typing import Any

from sensorsel_ros.model.errors import RejectedError


def charge_from_message(name: str, message: Any) -> float:
    """Return the share that is left, from `percentage` or else from `charge` and a capacity."""
    share = message.percentage
    # A driver that measures no percentage should send NaN, but many leave the default of 0.
    if not share > 0:
        capacity = next((c for c in (message.capacity, message.design_capacity) if c > 0), None)
        if capacity and message.charge >= 0:
            return min(message.charge / capacity, 1.0)
        if share != 0 or not message.present:
            raise RejectedError("bad_value", f"the battery of {name} gives no percentage or charge")
    if share > 1.001:
        raise RejectedError("bad_value", f"the battery of {name} is at {share:g}; send 0 to 1")
    return min(float(share), 1.0)
