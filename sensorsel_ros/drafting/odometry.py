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
from sensorsel_ros.scenario.odometry import DEFAULT_ODOMETRY_TOPIC

_ODOMETRY_FILE_NAME = re.compile(r"odom|wheel|encoder", re.IGNORECASE)


def with_odometry_table(excerpt: Excerpt) -> Excerpt:
    """Return a folder's excerpt with the table that holds odometry, if it has one."""
    if excerpt.odometry or not excerpt.path.is_dir():
        return excerpt
    files = excerpt.tables
    odometry_files = [file for file in files if _holds_odometry(file)]
    if not 0 < len(odometry_files) < len(files):  # Some file must be left for the readings.
        return excerpt
    return replace(excerpt, odometry=str(odometry_files[0]))


def _holds_odometry(file: Path) -> bool:
    """Tell whether a table holds odometry. Poses may be the truth, so they need a telling name."""
    try:
        roles = tuple(odometry_columns(Table(file, Hints()).columns))
    except InputError:
        return False
    return roles == SPEEDS or bool(roles and _ODOMETRY_FILE_NAME.search(file.stem))


def odometry_topics(first_messages: list[tuple[str, Any]], named_topic: str | None) -> list[str]:
    """Return which of a bag's Odometry topics, given with their first messages, are a robot's own.

    That is the one that the user named, or else any whose frame has "odom" in its name.
    """
    if named_topic:
        wanted = named_topic.lstrip("/")
        return [topic for topic, _ in first_messages if topic.lstrip("/") == wanted]
    return [topic for topic, message in first_messages if "odom" in message.header.frame_id.lower()]


def note_odometry(survey: Survey, source: str, topics: list[str]) -> None:
    """Give the scenario the odometry in `source`: a file, or the first of some `topics`."""
    if "targets" in survey.top_level:
        survey.checks.append(
            f"{source} looks like odometry. To use it, add odometry to its robot under targets."
        )
        return
    survey.top_level["odometry"] = {
        "topic": ros_spelling(topics[0]) if topics else DEFAULT_ODOMETRY_TOPIC
    }
    unused = f", and not {listing(topics[1:], 3)}" if topics[1:] else ""
    survey.checks.append(
        f"{source} is taken for the robot's odometry{unused}. If the tag is off the robot's "
        "centre, give odometry.mount."
    )
