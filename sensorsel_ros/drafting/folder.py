"""What each table in a folder is: readings, the truth, the sensors' positions, or none of these."""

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
from sensorsel_ros.drafting.survey import is_truth_table, type_by_names
from sensorsel_ros.drafting.table_sensors import NoReadingsError, TableSensors
from sensorsel_ros.recording.excerpt import Excerpt, skip_pattern
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.truth import holds_a_path

_DIRECTION = re.compile(
    r"left|right|east|north|up|down|[enud]|d_?(?:[xyz]|theta|yaw)", re.IGNORECASE
)


class Holds(Enum):
    """What a table shows by itself."""

    READINGS = auto()  # whose sensors or quantity its headings give
    NUMBERS = auto()  # columns that may each be a sensor's, if nothing better is there
    DIRECTIONS = auto()  # such columns, but named as the parts of a motion or a place often are
    POINTS = auto()  # one series of positions that scatter as a sensor's do
    PATH = auto()  # one that is smooth, or in degrees
    OTHER = auto()


@dataclass
class Folder:
    """The files of a folder, by what they are. One that cannot be read is in none."""

    readings: list[Path] = field(default_factory=list)
    truth: Path | None = None
    positions: list[Path] = field(default_factory=list)  # the likeliest first
    others: list[Path] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)

    @property
    def skip(self) -> str:
        """The files without readings, as `log` lists them."""
        names = sorted(file.name for file in (*self.positions, *self.others))
        return ",".join(map(skip_pattern, names))


def sort_folder(excerpt: Excerpt, positions: Path | None) -> Folder:
    """Sort the tables of a recording. A single one is taken for readings, whatever it holds.

    `positions` is the table of the sensors' positions that the user gave, if any.
    """
    files = excerpt.tables
    if len(files) < 2:
        return Folder(readings=files)
    folder = Folder()
    for file in files:
        is_given = positions and file.resolve() == positions.resolve()
        if is_given or is_table_of_positions(file, excerpt.hints):
            folder.positions.append(file)
    if len(folder.positions) == len(files):  # Their first column may be a time all the same.
        folder.positions = []
    folder.positions.sort(key=is_named_for_positions, reverse=True)
    files = [file for file in files if file not in folder.positions]
    named_truths = [file for file in files if is_truth_table(file.stem)]
    if len(named_truths) == len(files):
        named_truths = []
    for file in named_truths:
        if not (excerpt.truth or folder.truth) and _can_be_truth(file, excerpt.truth_hints):
            folder.truth = file
        else:
            folder.others.append(file)
            folder.checks.append(f"{file.name} is left out, as its name speaks of truth.")
    found = {
        file: _what_it_holds(file, excerpt.hints) for file in files if file not in named_truths
    }
    _choose_readings(folder, {file: holds for file, holds in found.items() if holds})
    return folder


def _choose_readings(folder: Folder, found: Mapping[Path, Holds]) -> None:
    """A table that only may hold readings counts if no other is surer to."""
    kinds = set(found.values())
    wanted = {Holds.READINGS, Holds.POINTS}
    if Holds.READINGS not in kinds:
        wanted.add(Holds.NUMBERS)
    if not kinds & {Holds.READINGS, Holds.NUMBERS}:
        wanted.add(Holds.DIRECTIONS)
    if not kinds & wanted:
        wanted.add(Holds.PATH)
    folder.readings = [file for file, holds in found.items() if holds in wanted]
    for file, holds in found.items() if folder.readings else ():
        if holds is Holds.POINTS and Holds.READINGS in kinds:
            folder.checks.append(
                f"{file.name} is taken for a position sensor's, as its points scatter. "
                "If it is the truth, give it as --truth."
            )
        elif holds is Holds.PATH and holds not in wanted:
            folder.checks.append(
                f"{file.name} is left out, as it holds a path and no sensor's readings. If it is "
                "the truth, give it as --truth. If a sensor measured it, add a column sensor."
            )
        elif holds not in wanted:
            folder.checks.append(f"{file.name} is left out, as it shows no sensor's readings.")
        if holds not in wanted:
            folder.others.append(file)


def _can_be_truth(file: Path, hints: Hints) -> bool:
    try:
        return bool(hints) or holds_a_path(Sample(file, hints).free)
    except InputError:
        return False


def _what_it_holds(file: Path, hints: Hints) -> Holds | None:
    """Returns None for a file that cannot be read."""
    try:
        sample = Sample(file, hints)
        sensors = TableSensors(file, hints.with_roles(guess_columns(sample).roles))
    except NoReadingsError:
        return Holds.PATH if holds_a_path(sample.free) else Holds.OTHER
    except InputError:
        return None
    slots = list(sensors.slots.values())
    values = dict(slots[0].values)
    kind = type_by_names(values)
    has_other_name = bool(contents.other_quantity(file.stem))
    if sensors.are_bare_columns:
        if has_other_name:
            return Holds.OTHER
        is_directions = all(_DIRECTION.fullmatch(name) for name in sensors.slots)
        return Holds.DIRECTIONS if is_directions else Holds.NUMBERS
    if len(slots) > 1 or (slots[0].who and slots[0].who.key not in VAGUE_SENSOR_NAMES):
        return Holds.READINGS
    if kind == "position":
        if has_other_name:
            return Holds.OTHER
        is_noisy = contents.scatters_like_a_sensor(sample, [values["x"], values["y"]])
        return Holds.POINTS if is_noisy else Holds.PATH
    if "range" in values and contents.is_odometer(sample, values["range"]):
        return Holds.DIRECTIONS
    return Holds.OTHER if has_other_name and kind in (None, "bearing") else Holds.READINGS
