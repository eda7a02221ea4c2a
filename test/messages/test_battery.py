"""What a driver's BatteryState says of its charge."""

from math import nan
from types import SimpleNamespace

import pytest

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.battery import Gauge

DEFAULTS = dict.fromkeys(
    ("percentage", "charge", "capacity", "design_capacity", "power_supply_health"), 0.0
)


def shares(*reports):
    """Return each report's share, or None if it is refused, and the warnings. A number is its
    `percentage`."""
    gauge, found = Gauge("a", drops := Drops()), []
    for report in reports:
        fields = report if isinstance(report, dict) else {"percentage": report}
        try:
            found.append(round(gauge.fraction_left(SimpleNamespace(**{**DEFAULTS, **fields})), 6))
        except RejectedError:
            found.append(None)
    return found, list(drops.warnings)


@pytest.mark.parametrize(
    ("reports", "expected"),
    [
        ([{"voltage": 4.1, "present": True}], [None]),
        ([{"percentage": nan, "design_capacity": 2.6}], [None]),
        ([{"capacity": 2.6}, {"charge": 1.0}], [None, None]),
        ([{"power_supply_health": 3}], [0]),
        ([0.5, 0.01, 0.0, nan, 1.0], [0.5, 0.01, 0, None, 1]),
        ([{"charge": 1.0, "capacity": 4.0}, {"charge": 0.0, "capacity": 4.0}], [0.25, 0]),
        ([{"percentage": 0.8, "charge": 2.0, "design_capacity": 2500.0}], [0.8]),
        ([1.02, 0.9, 50.0, 0.9, 255.0, 255.0, -1.0], [None, 0.9, None, 0.9, None, None, None]),
    ],
)
def test_defaults_are_unknown_and_wild_values_change_nothing(reports, expected):
    assert shares(*reports) == (expected, [])


@pytest.mark.parametrize(
    ("reports", "expected"),
    [
        ([100.0, 60.0, 1.0, 0.5, 0.0], [1, 0.6, 0.01, 0.005, 0]),
        ([{"percentage": 1.0, "charge": 0.03, "capacity": 3.0}], [0.01]),
        ([0.5, 100.0, 99.0, 1.0], [0.5, None, 0.99, 0.01]),
    ],
)
def test_a_driver_that_sends_percent_is_read_so_with_a_warning(reports, expected):
    assert shares(*reports) == (expected, ["battery_scale"])
