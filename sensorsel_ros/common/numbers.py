"""Numbers for people to read."""

from math import floor, isfinite, log10

_SMALLEST, _LARGEST = 1e-7, 1e15  # Beyond these, the zeros would be harder to count than to read.
_SPANS = (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60))


def figure(value: float | None, digits: int = 3) -> str:
    """Show a number to a few significant digits and without an exponent, or a dash."""
    if value is None:
        return "-"
    if not isfinite(value) or (value and not _SMALLEST <= abs(value) < _LARGEST):
        return f"{value:.{digits}g}"
    value = float(f"{value:.{digits}g}")
    return f"{value:.{max(digits - 1 - floor(log10(abs(value) or 1)), 0)}f}"


def short(value: float, digits: int = 3) -> str:
    """The same without trailing zeros, for a figure that is often whole."""
    text = figure(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def duration(seconds: float) -> str:
    """Show a time in the largest unit of which it has two."""
    unit, length = next((span for span in _SPANS if seconds >= 2 * span[1]), ("s", 1))
    return f"{short(seconds / length)} {unit}"
