"""A first scenario as commented YAML."""

import json
import re
import textwrap
from typing import Any

from sensorsel_ros.drafting.survey import Survey

_YAML_WORDS = ("null", "no", "yes", "on", "off")
_PLAIN = re.compile(r"[A-Za-z/][\w/.-]*", re.ASCII)


def _flow(value: Any) -> str:
    """Write a value on one line. JSON's quoted strings are YAML's too."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, str):
        is_plain = _PLAIN.fullmatch(value) and value.lower() not in _YAML_WORDS
        return value if is_plain else json.dumps(value, ensure_ascii=not value.isprintable())
    return f"{value:.12g}"


def _comment(text: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in text)
    return textwrap.fill(printable, 100, initial_indent="# ", subsequent_indent="# ")


def scenario_text(survey: Survey, motion: dict[str, Any], area: Any, missing: list[str]) -> str:
    kinds = {sensor["type"] for sensor in survey.sensors}
    count = (
        1
        if kinds <= {"position", "range_bearing"}
        else motion["dims"] + ("rssi" in kinds) + 2 * ("arrival" in kinds)
    )
    selection = {"horizon": 3, "count": min(count, len(survey.sensors))}
    return "\n".join(
        [
            "# A first scenario, by sensorsel init. Units are metres, seconds and radians.",
            *(_comment(f"FILL IN {item}.") for item in missing),
            *(_comment(f"CHECK: {check}") for check in survey.checks),
            "version: 1",
            *(f"{key}: {_flow(value)}" for key, value in survey.top.items()),
            "",
            "# dt is the seconds between decisions. q is how lively the target is.",
            *["# height is the target's z, which ranges depend on."] * ("height" in motion),
            f"motion: {_flow(motion)}",
            "",
            "# Where the target can be, as [least, most] for each axis. It starts anywhere in it.",
            f"area: {_flow(area)}",
            "",
            "# noise is a variance, and a first guess, which sensorsel calibrate fits.",
            "# It also finds positions that are unknown.",
            *["# reference is the signal strength at 1 m, in dBm; a guess too."]
            * ("rssi" in kinds),
            "sensors:",
            *(f"  - {_flow(sensor)}" for sensor in survey.sensors),
            *["", "# The fields that hold the readings.", "messages:"] * bool(survey.messages),
            *(f"  - {_flow(entry)}" for entry in survey.messages),
            "",
            "# count sensors are awake in each step; sensorsel analyze shows how few will do.",
            "# state_weights say that the position matters, and the velocity does not.",
            f"selection: {_flow({**selection, 'state_weights': [1, 0] * motion['dims']})}",
            "",
        ]
    )
