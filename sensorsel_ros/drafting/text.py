"""A first scenario as commented YAML."""

import json
import re
import textwrap
from typing import Any

from sensorsel_ros.drafting.survey import Survey

_YAML_KEYWORDS = ("null", "no", "yes", "on", "off")
_UNQUOTED_STRING = re.compile(r"[A-Za-z/][\w/.-]*", re.ASCII)
_COMMENT_WIDTH = 100  # characters
_HORIZON = 3  # steps; short, so that planning is quick


def scenario_text(survey: Survey, motion: dict[str, Any], area: Any, missing: list[str]) -> str:
    """Return the file's text. It begins with what is `missing`, and with what to check."""
    types = {sensor["type"] for sensor in survey.sensors}
    selection = {
        "horizon": _HORIZON,
        "count": min(_sensors_for_a_fix(types, motion["dims"]), len(survey.sensors)),
        "state_weights": [1, 0] * motion["dims"],
    }

    lines = ["# A first scenario, by sensorsel init. Units are metres, seconds and radians."]
    lines += [_comment(f"FILL IN {item}.") for item in missing]
    lines += [_comment(f"CHECK: {check}") for check in survey.checks]
    lines.append("version: 1")
    lines += [f"{key}: {_flow_style(value)}" for key, value in survey.top_level.items()]

    lines += ["", "# dt is the seconds between decisions. q is the target's process noise."]
    if "height" in motion:
        lines.append("# height is the target's z, which ranges depend on.")
    lines += [
        f"motion: {_flow_style(motion)}",
        "",
        "# Where the target can be, as [least, most] for each axis. It starts anywhere in it.",
        f"area: {_flow_style(area)}",
        "",
        "# noise is a variance, and a first guess, which sensorsel calibrate fits.",
        "# It also finds positions that are unknown.",
    ]
    if "rssi" in types:
        lines.append("# reference is the signal strength at 1 m, in dBm; a guess too.")
    lines.append("sensors:")
    lines += [f"  - {_flow_style(sensor)}" for sensor in survey.sensors]
    if survey.messages:
        lines += ["", "# The fields that hold the readings.", "messages:"]
        lines += [f"  - {_flow_style(entry)}" for entry in survey.messages]
    lines += [
        "",
        "# count sensors are awake in each step; sensorsel analyze shows how few will do.",
        "# state_weights say that the position matters, and the velocity does not.",
        f"selection: {_flow_style(selection)}",
        "",
    ]
    return "\n".join(lines)


def printable(text: str) -> str:
    """Replace control characters by spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def _sensors_for_a_fix(types: set[str], dims: int) -> int:
    """Return how many sensors of these types it takes to fix a position in one step."""
    if types <= {"position", "range_bearing"}:
        return 1
    count = dims
    if "rssi" in types:  # Signal strengths are noisy.
        count += 1
    if "arrival" in types:  # The time of emission is unknown, and hyperbolas may cross twice.
        count += 2
    return count


def _flow_style(value: Any) -> str:
    """Write a value as YAML on one line. JSON's quoted strings are valid YAML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow_style(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow_style, value)) + "]"
    if isinstance(value, str):
        if _UNQUOTED_STRING.fullmatch(value) and value.lower() not in _YAML_KEYWORDS:
            return value
        return json.dumps(value, ensure_ascii=not value.isprintable())
    return f"{value:.12g}"


def _comment(text: str) -> str:
    return textwrap.fill(
        printable(text), _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="# "
    )
