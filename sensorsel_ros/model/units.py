"""The units that logs and messages use, and their factors to metres, radians, dBm and seconds."""

from math import pi


def _by_spelling(spellings: dict[str, float]) -> dict[str, float]:
    """Expand keys such as "m metre" into one key for each spelling."""
    return {name: factor for names, factor in spellings.items() for name in names.split()}


UNITS = {
    "length": _by_spelling(
        {
            "m metre metres meter meters": 1.0,
            "mm millimetres millimeters": 1e-3,
            "cm centimetres centimeters": 1e-2,
            "dm": 0.1,
            "km": 1e3,
            "in inch inches": 0.0254,
            "ft foot feet": 0.3048,
            "yd yards": 0.9144,
        }
    ),
    "angle": _by_spelling(
        {"rad radian radians": 1.0, "mrad": 1e-3, "deg degree degrees \N{DEGREE SIGN}": pi / 180}
    ),
    "power": _by_spelling({"dbm db": 1.0}),
    "time": _by_spelling(
        {
            "s sec secs second seconds": 1.0,
            "ms msec msecs millis millisec milliseconds": 1e-3,
            "us usec usecs \N{GREEK SMALL LETTER MU}s micros microsec microseconds": 1e-6,
            "ns nsec nsecs nanos nanosec nanosecs nanoseconds": 1e-9,
            "ps picoseconds": 1e-12,
            "min minutes": 60.0,
            "h hours": 3600.0,
            "days": 86_400.0,
        }
    ),
}
QUANTITIES = {
    **dict.fromkeys(("range", "x", "y", "z"), "length"),
    **dict.fromkeys(("bearing", "elevation"), "angle"),
    "rssi": "power",
    "arrival": "time",
}
"""The physical quantity of each measured value, by its name in `SensorKind.values`."""

_SUGGESTED_UNITS = {"length": "m, mm, cm or ft", "angle": "rad or deg", "time": "s, ms, us or ns"}


def is_unit(word: str) -> bool:
    return any(word in units for units in UNITS.values())


def worth(unit: str, quantity: str | None) -> float:
    """Return the factor from a unit to metres, radians, dBm or seconds. An empty unit gives 1.

    Raises ValueError if the unit is unknown, or is not one of `quantity`. None allows any quantity.
    """
    if not unit:
        return 1.0
    for name, units in UNITS.items():
        if unit in units and quantity in (name, None):
            return units[unit]
    suggested = _SUGGESTED_UNITS.get(quantity or "length", "dBm")
    raise ValueError(f"'{unit}' is no unit of {quantity or 'a known kind'}; use {suggested}")


def unit_of(quantity: str) -> str:
    """Return the unit in which errors are stated, for a measured value such as `range`."""
    return {"rssi": "dB", "bearing": "rad", "elevation": "rad"}.get(quantity, "m")
