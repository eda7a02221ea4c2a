"""Which recording to read, and its truth."""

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
from sensorsel_ros.recording.formats import is_bag, size_of, split_sheet, tables_in
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.sources.source import NoSuchSheetError
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.truth import positions_under, read_truth_table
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
"""What users can say of a table, with its form and purpose."""

AMONG_READINGS = "."
"""What `log` gives for `truth` if that is in the readings' own file."""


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
    skip: str = ""  # patterns of the files in its folder that hold no readings, between commas
    array_readings: ArrayReadings | None = None  # in the place of a file; `path` only names them
    array_truth: Truth | None = None  # in the place of `truth`
    odometry: str | None = None  # a table, a bag, BAG:TOPIC, or a topic of the recording
    array_odometry: Any = None  # in the place of that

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
        """Take a scenario's `log` for each flag that applies, and was not given."""
        is_table = not self.array_readings and not is_bag(self.path)
        truth_name = log.get("truth", "")
        has_truth = bool(self.truth) or (is_table and truth_name == AMONG_READINGS)
        kept: dict[str, Any] = {}
        if truth_name and (self.path / truth_name).is_file() and truth_name != AMONG_READINGS:
            has_truth = True
            kept["truth"] = self.truth or str(self.path / truth_name)
        if log.get("odometry") and (self.path / log["odometry"]).is_file():
            kept["odometry"] = self.odometry or str(self.path / log["odometry"])
        for key in log.keys() - {"truth", "odometry"}:
            if has_truth if key.startswith("truth") else is_table:
                kept[key] = getattr(self, key) or log[key]
        if self.truth and "truth" in kept:  # The truth that it overrides holds no readings either.
            kept["skip"] = f"{kept.get('skip', self.skip)},{skip_pattern(truth_name)}"
        return replace(self, **kept)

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
        """The files of readings, if it is no bag: one, or a folder's but truth and odometry."""
        if not self.path.is_dir():
            return [self.path]
        others = [Path(name).resolve() for name in (self.truth, self.odometry) if name]
        patterns = [pattern.strip() for pattern in self.skip.split(",")]
        files = [
            file
            for file in self.siblings
            if file.resolve() not in others and not any(fnmatchcase(file.name, p) for p in patterns)
        ]
        if not files:
            raise InputError(f"{self.path}: holds no table but the truth; give the readings too")
        return files


def skip_pattern(name: str) -> str:
    """Return the item of `skip` that matches a file's name."""
    return glob.escape(name).replace(",", "?")


def read_truth(
    excerpt: Excerpt, wanted: TruthWanted, bag: Bag | None, namespace: str = ""
) -> Truth | None:
    """Return the truth that was asked for, or else any that is on the usual topic."""
    if excerpt.array_truth:
        return excerpt.array_truth
    usual = f"{wanted.topic}:{wanted.body}".rstrip(":")
    given, hints = excerpt.truth or usual, excerpt.truth_hints
    file, _, topic = (given, "", "") if Path(given).exists() else given.partition(":")
    if excerpt.truth and Path(file).exists():
        if not is_bag(Path(file)):
            return _read_truth_file(Path(file), hints, topic or wanted.topic, wanted)
        with closing(Bag(Path(file))) as other:
            if truth := read_bag_truth(other, topic or usual, wanted):
                return truth
            raise InputError(
                f"{file}: has no poses on {topic or usual}; give --truth {file}:TOPIC, or set "
                f"truth_topic in the scenario. Found {other.described()}"
            )
    if excerpt.array_readings:
        if excerpt.truth:
            raise InputError(f"{excerpt.truth}: there is no such file; check the truth")
        return None
    if bag:
        given += f":{wanted.body}" * (bool(wanted.body) and given.lstrip("/") == "tf")
        truth = read_bag_truth(bag, given, wanted, namespace)
        if wanted.body and not (truth or excerpt.truth):
            # A simulation records poses, whatever the real truth.
            truth = read_bag_truth(bag, "ground_truth", TruthWanted(frame=wanted.frame), namespace)
    else:
        truth = _read_truth_among_readings(excerpt, given, wanted)
    if excerpt.truth and not truth:
        raise InputError(
            f"{excerpt.truth}: neither a file nor a topic of poses in {excerpt.path}; check "
            f"--truth. The recording has {bag.described() if bag else 'no such columns'}"
        )
    return truth


def _read_truth_file(path: Path, hints: Hints, topic: str, wanted: TruthWanted) -> Truth:
    """Read a table. In FILE.xlsx:NAME, a name that is no sheet's may be an exported topic's."""
    try:
        table = Table(path, hints)
    except NoSuchSheetError:
        table = Table(path, replace(hints, sheet=""))
        topic = hints.sheet
        if not positions_under(table, topic):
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
    if not (is_described or positions_under(Table(path, replace(hints, where="")), topic)):
        return None
    return read_truth_table(Table(path, hints), hints, topic, wanted.dt, wanted.origin)
