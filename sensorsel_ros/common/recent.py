"""Bound a dict to its most recently set keys, as new target names may keep coming for months."""

from typing import TypeVar

Value = TypeVar("Value")


def remember(recent: dict[str, Value], name: str, value: Value, most: int) -> None:
    """Set a name's value. Beyond `most` names, drop the one that was set longest ago."""
    recent.pop(name, None)
    recent[name] = value
    if len(recent) > most:
        del recent[next(iter(recent))]
