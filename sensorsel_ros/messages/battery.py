"""Reads the remaining charge of a sensor or a tag from `sensor_msgs/BatteryState`."""

from math import isclose
from typing import Any

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError

_DEAD = 3  # POWER_SUPPLY_HEALTH_DEAD
_FULL = 1.001  # a full battery's fraction, with room for float32's rounding
_MAX_OVERSHOOT = 1.5  # A gauge of 0 to 1 may read a little over 1, but not by half.
_AGREEMENT = 0.5  # relative; it need only tell apart two scales that differ a hundredfold


class Gauge:
    """Interprets one driver's BatteryState messages, using what its earlier ones showed.

    A driver should send NaN for what it does not measure, but many leave the default of 0. So a 0
    means empty only in a field that has been positive before. Other drivers send `percentage` from
    0 to 100 in place of 0 to 1, and their last percent would look like a full battery.
    """

    def __init__(self, name: str, drops: Drops) -> None:
        self._name = name
        self._drops = drops
        self._has_percentage = False  # The driver has been seen to fill that field.
        self._has_charge = False  # likewise
        self._is_0_to_100 = False
        self._last_was_in_percent = False  # The last `percentage` fitted only that scale.

    def fraction_left(self, message: Any) -> float:
        """Return the charge from 0 to 1. Raises RejectedError if the message does not give it."""
        from_charge = self._fraction_from_charge(message)
        is_empty = message.percentage == 0 and self._has_percentage and from_charge is None
        if message.percentage > 0 or is_empty:
            return self._fraction_from_percentage(message.percentage, from_charge)
        if from_charge is not None:
            return from_charge
        if message.power_supply_health == _DEAD:
            return 0.0
        raise RejectedError(
            "no_charge",
            f"the battery of {self._name} gives no percentage or charge; activations are counted",
        )

    def _fraction_from_charge(self, message: Any) -> float | None:
        """Return charge / capacity, or None if the driver does not fill those fields."""
        if message.charge > 0:
            self._has_charge = True
        capacity = message.capacity if message.capacity > 0 else message.design_capacity
        if capacity > 0 and self._has_charge and message.charge >= 0:
            return float(min(message.charge / capacity, 1.0))
        return None

    def _fraction_from_percentage(self, percentage: float, from_charge: float | None) -> float:
        self._detect_scale(percentage, from_charge)
        fraction = percentage / 100 if self._is_0_to_100 else percentage
        if fraction > _FULL:
            raise RejectedError(
                "bad_value", f"the battery of {self._name} is at {percentage:g}; send 0 to 1"
            )
        self._has_percentage = True
        return min(float(fraction), 1.0)

    def _detect_scale(self, percentage: float, from_charge: float | None) -> None:
        """Switch for good to a scale of 0 to 100, with a warning, once a value shows it."""
        is_in_percent = _MAX_OVERSHOOT < percentage <= 100 * _FULL
        if from_charge is not None and percentage <= _MAX_OVERSHOOT:
            shows_0_to_100 = isclose(from_charge, percentage / 100, rel_tol=_AGREEMENT)
        else:
            # A single outlier among valid values does not change the scale.
            is_confirmed = self._last_was_in_percent or not self._has_percentage
            shows_0_to_100 = is_in_percent and is_confirmed
        self._last_was_in_percent = is_in_percent
        if shows_0_to_100 and not self._is_0_to_100:
            self._is_0_to_100 = True
            self._drops.warn(
                "battery_scale",
                f"the battery of {self._name} is at {percentage:g}, so it is read as 0 to 100; "
                "send 0 to 1",
            )
