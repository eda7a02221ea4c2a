"""Format numbers and durations for messages and reports."""

from math import floor, isfinite, log10

# Magnitudes outside this range get an exponent, as their zeros would be hard to count.
_SMALLEST = 1e-7
_LARGEST = 1e15
_SECONDS_PER_UNIT = {"years": 31_557_600, "days": 86_400, "h": 3600, "min": 60}  # largest first


def format_number(value: float | None, digits: int = 3) -> str:
    """Format a number to `digits` significant digits, without an exponent. None gives a dash."""
    if value is None:
        return "-"
    if not isfinite(value) or (value and not _SMALLEST <= abs(value) < _LARGEST):
        return f"{value:.{digits}g}"
    rounded = float(f"{value:.{digits}g}")
    exponent = floor(log10(abs(rounded))) if rounded else 0
    decimals = max(digits - 1 - exponent, 0)
    return f"{rounded:.{decimals}f}"


def short(value: float, digits: int = 3) -> str:
    """Like `format_number`, but without zeros at the end of the decimals: 2 in place of 2.00."""
    text = format_number(value, digits)
    has_plain_decimals = "." in text and "e" not in text
    return text.rstrip("0").rstrip(".") if has_plain_decimals else text


def duration(seconds: float) -> str:
    """Format a duration in the largest unit in which it is at least 2."""
    for unit, unit_seconds in _SECONDS_PER_UNIT.items():
        if seconds >= 2 * unit_seconds:
            return f"{short(seconds / unit_seconds)} {unit}"
    return f"{short(seconds)} s"
