"""Find a robot's odometry in a log."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting.survey import Survey
from sensorsel_ros.model.names import ros_spelling
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.odometry import SPEEDS, odometry_columns
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.scenario.odometry import USUAL_TOPIC

_NAMED = re.compile(r"odom|wheel|encoder", re.IGNORECASE)


def with_odometry_table(excerpt: Excerpt) -> Excerpt:
    """Return a folder's excerpt with the table that holds odometry, if it has one."""
    if excerpt.odometry or not excerpt.path.is_dir():
        return excerpt
    files = excerpt.tables
    found = [file for file in files if _holds_odometry(file)]
    return replace(excerpt, odometry=str(found[0])) if 0 < len(found) < len(files) else excerpt


def _holds_odometry(file: Path) -> bool:
    """Poses may also be the truth's, so only a file's name makes them odometry."""
    try:
        roles = tuple(odometry_columns(Table(file, Hints()).columns))
    except InputError:
        return False
    return roles == SPEEDS or bool(roles and _NAMED.search(file.stem))


def odometry_topics(present: list[tuple[str, Any]], given: str | None) -> list[str]:
    """Return those of a bag's Odometry topics, each with its first message, that are a robot's own.

    That is the one given, or else any whose frame is an odometry's.
    """
    if given:
        return [topic for topic, _ in present if topic.lstrip("/") == given.lstrip("/")]
    return [topic for topic, message in present if "odom" in message.header.frame_id.lower()]


def note_odometry(survey: Survey, source: str, topics: list[str]) -> None:
    """Give the scenario the odometry of a file, or of the first of some topics."""
    if "targets" in survey.top:
        survey.checks.append(
            f"{source} looks like odometry. To use it, add odometry to its robot under targets."
        )
        return
    survey.top["odometry"] = {"topic": ros_spelling(topics[0]) if topics else USUAL_TOPIC}
    others = f", and not {listing(topics[1:], 3)}" if topics[1:] else ""
    survey.checks.append(
        f"{source} is taken for the robot's odometry{others}. If the tag is off the robot's "
        "centre, give odometry.mount."
    )
