"""The units that logs and messages use, and their worth in ours."""

from math import pi


def _spelt(spellings: dict[str, float]) -> dict[str, float]:
    return {name: worth for names, worth in spellings.items() for name in names.split()}


UNITS = {
    "length": _spelt(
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
    "angle": _spelt(
        {"rad radian radians": 1.0, "mrad": 1e-3, "deg degree degrees \N{DEGREE SIGN}": pi / 180}
    ),
    "power": _spelt({"dbm db": 1.0}),
    "time": _spelt(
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
"""What each of the values that sensor types name is a measure of."""


def is_unit(word: str) -> bool:
    return any(word in units for units in UNITS.values())


def worth(unit: str, quantity: str | None) -> float:
    """Return the factor to metres, radians, dBm or seconds. Raises ValueError if it cannot be."""
    if not unit:
        return 1.0
    for name, units in UNITS.items():
        if unit in units and quantity in (name, None):
            return units[unit]
    usual = {"length": "m, mm, cm or ft", "angle": "rad or deg", "time": "s, ms, us or ns"}
    raise ValueError(
        f"'{unit}' is no unit of {quantity or 'a known kind'}; "
        f"use {usual.get(quantity or 'length', 'dBm')}"
    )


def unit_of(quantity: str) -> str:
    """Return the unit in which a quantity's errors are stated."""
    return {"rssi": "dB", "bearing": "rad", "elevation": "rad"}.get(quantity, "m")
