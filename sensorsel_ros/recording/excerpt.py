"""Which recording to read, how, and which part of it; and where to find its ground truth."""

import glob
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from math import inf
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.arrays import ArrayReadings
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.bags.truth import read_bag_truth
from sensorsel_ros.recording.formats import is_bag, size_of, split_sheet, split_topic, tables_in
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.sources.source import NoSuchSheetError
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.truth import has_position_under, read_truth_table
from sensorsel_ros.recording.truth import Truth, TruthWanted

TABLE_FLAGS = {
    "columns": ("ROLE=COLUMN,...", "a table's columns, as in time=1[ms],sensor=anchor,value=4[mm]"),
    "where": ("COLUMN=VALUE,...", "the rows to read, as in tag=A,quality>50"),
    "line": (
        "TEMPLATE",
        "a serial log's line with its fields named, as in 'A{sensor}={range[cm]}'",
    ),
    "truth_columns": ("ROLE=COLUMN,...", "the truth's columns, as in time=1,x=5[cm],y=6[cm]"),
    "truth_where": ("COLUMN=VALUE,...", "the rows of the truth to read, as in body=cart"),
    "truth_line": ("TEMPLATE", "the truth's line with its fields named, as in 'POS,{x},{y}'"),
}
"""The flags that describe a table, each with its metavar and its help text."""

AMONG_READINGS = "."
"""The value of a scenario's `log.truth` if the truth is in the same file as the readings."""


@dataclass(frozen=True)
class Excerpt:
    """A recording, how to read it, and which part of it."""

    path: Path
    truth: str | None = None  # a CSV file, a bag, or a topic of the recording
    namespace: str | None = None
    start: float = 0.0  # seconds from the first reading
    end: float = inf
    columns: str = ""  # These six are the TABLE_FLAGS.
    where: str = ""
    truth_columns: str = ""
    truth_where: str = ""
    line: str = ""
    truth_line: str = ""
    sheet: str = ""  # of a workbook, which may also be given as FILE.xlsx:SHEET
    truth_sheet: str = ""
    skip: str = ""  # comma-separated glob patterns of the folder's files that hold no readings
    array_readings: ArrayReadings | None = None  # replaces the file; `path` is then only a name
    array_truth: Truth | None = None  # replaces `truth`
    odometry: str | None = None  # a table, a bag, BAG:TOPIC, or a topic of the recording
    array_odometry: Any = None  # replaces `odometry`

    def __post_init__(self) -> None:
        file, sheet = split_sheet(self.path)
        if sheet:
            object.__setattr__(self, "path", file)
            object.__setattr__(self, "sheet", sheet)
        file, sheet = split_sheet(Path(self.truth or ""))
        if sheet:
            object.__setattr__(self, "truth", str(file))
            object.__setattr__(self, "truth_sheet", sheet)

    def read_as(self, log: Mapping[str, str]) -> "Excerpt":
        """Return a copy with defaults from a scenario's `log` section, for the flags that apply."""
        is_table = not self.array_readings and not is_bag(self.path)
        truth_name = log.get("truth", "")
        has_truth = bool(self.truth) or (is_table and truth_name == AMONG_READINGS)
        changes: dict[str, Any] = {}
        if truth_name and (self.path / truth_name).is_file() and truth_name != AMONG_READINGS:
            has_truth = True
            changes["truth"] = self.truth or str(self.path / truth_name)
        if log.get("odometry") and (self.path / log["odometry"]).is_file():
            changes["odometry"] = self.odometry or str(self.path / log["odometry"])
        for key in log.keys() - {"truth", "odometry"}:
            applies = has_truth if key.startswith("truth") else is_table
            if applies:
                changes[key] = getattr(self, key) or log[key]
        if self.truth and "truth" in changes:
            # The scenario's truth file is overridden, but must still not be read as readings.
            skip = changes.get("skip", self.skip)
            changes["skip"] = f"{skip},{skip_pattern(truth_name)}"
        return replace(self, **changes)

    @property
    def has_odometry(self) -> bool:
        """Whether odometry was given beside the recording."""
        return bool(self.odometry) or self.array_odometry is not None

    @property
    def hints(self) -> Hints:
        return Hints(self.columns, self.where, line=self.line, sheet=self.sheet)

    @property
    def truth_hints(self) -> Hints:
        return Hints(
            self.truth_columns, self.truth_where, "--truth-", self.truth_line, self.truth_sheet
        )

    @property
    def siblings(self) -> list[Path]:
        """All the tables of a recording that is a folder."""
        return tables_in(self.path) if self.path.is_dir() else []

    @property
    def tables(self) -> list[Path]:
        """The tables of readings: the file itself, or a folder's without truth and odometry."""
        if not self.path.is_dir():
            return [self.path]
        excluded = [Path(name).resolve() for name in (self.truth, self.odometry) if name]
        patterns = [pattern.strip() for pattern in self.skip.split(",")]
        files = []
        for file in self.siblings:
            is_skipped = any(fnmatchcase(file.name, pattern) for pattern in patterns)
            if file.resolve() not in excluded and not is_skipped:
                files.append(file)
        if not files:
            raise InputError(f"{self.path}: holds no table but the truth; give the readings too")
        return files


def skip_pattern(name: str) -> str:
    """Return the item of `skip` that matches a file's name."""
    return glob.escape(name).replace(",", "?")


def read_truth(
    excerpt: Excerpt, wanted: TruthWanted, bag: Bag | None, namespace: str = ""
) -> Truth | None:
    """Return the truth that the excerpt names, or else any on the scenario's truth topic.

    `bag` is the open recording, or None for tables and arrays. Raises InputError if the truth
    that was named is not found.
    """
    if excerpt.array_truth:
        return excerpt.array_truth
    default_topic = f"{wanted.topic}:{wanted.body}".rstrip(":")
    source = excerpt.truth or default_topic
    file, topic = split_topic(source)
    if excerpt.truth and Path(file).exists():
        if is_bag(Path(file)):
            return _read_truth_bag(file, topic or default_topic, wanted)
        return _read_truth_file(Path(file), excerpt.truth_hints, topic or wanted.topic, wanted)
    if excerpt.array_readings:
        if excerpt.truth:
            raise InputError(f"{excerpt.truth}: there is no such file; check the truth")
        return None
    if bag:
        if wanted.body and source.lstrip("/") == "tf":
            source += f":{wanted.body}"
        truth = read_bag_truth(bag, source, wanted, namespace)
        if wanted.body and not (truth or excerpt.truth):
            # A simulation publishes poses there, even if the scenario takes its truth from tf.
            truth = read_bag_truth(bag, "ground_truth", TruthWanted(frame=wanted.frame), namespace)
    else:
        truth = _read_truth_among_readings(excerpt, source, wanted)
    if excerpt.truth and not truth:
        raise InputError(
            f"{excerpt.truth}: neither a file nor a topic of poses in {excerpt.path}; check "
            f"--truth. The recording has {bag.described() if bag else 'no such columns'}"
        )
    return truth


def _read_truth_bag(file: str, topic: str, wanted: TruthWanted) -> Truth:
    """Read the truth from a bag other than the recording."""
    with closing(Bag(Path(file))) as bag:
        if truth := read_bag_truth(bag, topic, wanted):
            return truth
        raise InputError(
            f"{file}: has no poses on {topic}; give --truth {file}:TOPIC, or set "
            f"truth_topic in the scenario. Found {bag.described()}"
        )


def _read_truth_file(path: Path, hints: Hints, topic: str, wanted: TruthWanted) -> Truth:
    """Read a table. In FILE.xlsx:NAME, a NAME that is not a sheet may be an exported topic."""
    try:
        table = Table(path, hints)
    except NoSuchSheetError:
        table = Table(path, replace(hints, sheet=""))
        topic = hints.sheet
        if not has_position_under(table, topic):
            raise
    return read_truth_table(table, hints, topic, wanted.dt, wanted.origin)


def _read_truth_among_readings(excerpt: Excerpt, topic: str, wanted: TruthWanted) -> Truth | None:
    """Return the truth in the longest table of readings, if the flags or its headings show one."""
    path = max(excerpt.tables, key=size_of)
    hints = replace(excerpt.truth_hints, sheet=excerpt.sheet)
    is_described = bool(hints.columns or hints.line)
    if not hints.line and excerpt.line:
        if not is_described:
            return None
        hints = replace(hints, line=excerpt.line)
    if not (is_described or has_position_under(Table(path, replace(hints, where="")), topic)):
        return None
    return read_truth_table(Table(path, hints), hints, topic, wanted.dt, wanted.origin)
