"""Classify a folder's tables: readings, the truth, the sensors' positions, or none of these."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.drafting import contents
from sensorsel_ros.drafting.columns import VAGUE_SENSOR_NAMES, guess_columns
from sensorsel_ros.drafting.positions import is_named_for_positions, is_table_of_positions
from sensorsel_ros.drafting.sample import Sample
from sensorsel_ros.drafting.survey import is_named_as_true_path, type_by_names
from sensorsel_ros.drafting.table_sensors import NoReadingsError, TableSensors
from sensorsel_ros.recording.excerpt import Excerpt, skip_pattern
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.truth import holds_a_path

_DIRECTION_HEADING = re.compile(
    r"left|right|east|north|up|down|[enud]|d_?(?:[xyz]|theta|yaw)", re.IGNORECASE
)


class _Content(Enum):
    """What a table seems to hold, judged without the other tables."""

    READINGS = auto()  # whose sensors or quantity its headings give
    NUMBERS = auto()  # columns that may each be a sensor's, if nothing better is there
    DIRECTIONS = auto()  # such columns, but named as the parts of a motion or a place often are
    POINTS = auto()  # one series of positions that scatter as a sensor's do
    PATH = auto()  # one series of positions that is smooth, or in degrees
    OTHER = auto()


@dataclass
class Folder:
    """The files of a folder, by what they are. One that cannot be read is in none."""

    readings: list[Path] = field(default_factory=list)
    truth: Path | None = None
    positions: list[Path] = field(default_factory=list)  # the likeliest first
    unused: list[Path] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)

    @property
    def skip(self) -> str:
        """The files without readings, as the scenario's `log.skip` lists them."""
        names = sorted(file.name for file in (*self.positions, *self.unused))
        return ",".join(map(skip_pattern, names))


def classify_folder(excerpt: Excerpt, positions: Path | None) -> Folder:
    """Classify the tables of a recording. A single one is taken for readings, whatever it holds.

    `positions` is the table of the sensors' positions that the user gave, if any.
    """
    files = excerpt.tables
    if len(files) < 2:
        return Folder(readings=files)
    folder = Folder()
    for file in files:
        was_given = positions and file.resolve() == positions.resolve()
        if was_given or is_table_of_positions(file, excerpt.hints):
            folder.positions.append(file)
    if len(folder.positions) == len(files):  # Their first column may be a time all the same.
        folder.positions = []
    folder.positions.sort(key=is_named_for_positions, reverse=True)
    files = [file for file in files if file not in folder.positions]
    named_truths = [file for file in files if is_named_as_true_path(file.stem)]
    if len(named_truths) == len(files):
        named_truths = []
    for file in named_truths:
        if not (excerpt.truth or folder.truth) and _can_be_truth(file, excerpt.truth_hints):
            folder.truth = file
        else:
            folder.unused.append(file)
            folder.checks.append(f"{file.name} is left out, as its name speaks of truth.")

    content_by_file = {}
    for file in files:
        if file not in named_truths and (content := _content_of(file, excerpt.hints)):
            content_by_file[file] = content
    _choose_readings(folder, content_by_file)
    return folder


def _choose_readings(folder: Folder, content_by_file: Mapping[Path, _Content]) -> None:
    """Fill in the folder's readings. A less certain kind of table counts only without a better."""
    present = set(content_by_file.values())
    accepted = {_Content.READINGS, _Content.POINTS}
    if _Content.READINGS not in present:
        accepted.add(_Content.NUMBERS)
    if not present & {_Content.READINGS, _Content.NUMBERS}:
        accepted.add(_Content.DIRECTIONS)
    if not present & accepted:
        accepted.add(_Content.PATH)
    folder.readings = [file for file, content in content_by_file.items() if content in accepted]
    if not folder.readings:  # All are then read, so that the user hears what is wrong with them.
        return

    for file, content in content_by_file.items():
        if content in accepted:
            if content is _Content.POINTS and _Content.READINGS in present:
                folder.checks.append(
                    f"{file.name} is taken for a position sensor's, as its points scatter. "
                    "If it is the truth, give it as --truth."
                )
            continue
        folder.unused.append(file)
        if content is _Content.PATH:
            folder.checks.append(
                f"{file.name} is left out, as it holds a path and no sensor's readings. If it is "
                "the truth, give it as --truth. If a sensor measured it, add a column sensor."
            )
        else:
            folder.checks.append(f"{file.name} is left out, as it shows no sensor's readings.")


def _can_be_truth(file: Path, hints: Hints) -> bool:
    try:
        return bool(hints) or holds_a_path(Sample(file, hints).free)
    except InputError:
        return False


def _content_of(file: Path, hints: Hints) -> _Content | None:
    """Classify one table. Returns None if it cannot be read."""
    try:
        sample = Sample(file, hints)
        sensors = TableSensors(file, hints.with_roles(guess_columns(sample).roles))
    except NoReadingsError:
        return _Content.PATH if holds_a_path(sample.free) else _Content.OTHER
    except InputError:
        return None
    slots = list(sensors.slots.values())
    values = dict(slots[0].values)
    kind = type_by_names(values)
    is_named_for_other_quantity = bool(contents.other_quantity(file.stem))
    if sensors.are_bare_columns:
        if is_named_for_other_quantity:
            return _Content.OTHER
        are_directions = all(_DIRECTION_HEADING.fullmatch(name) for name in sensors.slots)
        return _Content.DIRECTIONS if are_directions else _Content.NUMBERS
    sensor_column = slots[0].who
    if len(slots) > 1 or (sensor_column and sensor_column.key not in VAGUE_SENSOR_NAMES):
        return _Content.READINGS
    if kind == "position":
        if is_named_for_other_quantity:
            return _Content.OTHER
        is_noisy = contents.scatters_like_a_sensor(sample, [values["x"], values["y"]])
        return _Content.POINTS if is_noisy else _Content.PATH
    if "range" in values and contents.is_odometer(sample, values["range"]):
        return _Content.DIRECTIONS
    if is_named_for_other_quantity and kind in (None, "bearing"):  # The angle may be a heading.
        return _Content.OTHER
    return _Content.READINGS
