"""Readings from tables, with a row for each reading or a column for each sensor."""

import logging
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import isfinite, isnan, nan
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.kinds.arrival import seconds_modulo_cycle
from sensorsel_ros.recording.formats import each_readable
from sensorsel_ros.recording.tables.arrivals import ClockArrivals
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.labels import SIMULTANEOUS_SHARE, is_one_target
from sensorsel_ros.recording.tables.layout import extras_of, is_sensors_heading, slots_of
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline, aligning_shifts
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.unlabelled.stamps import longest_scan

_LOG = logging.getLogger(__name__)
_RECORDER_OFF = 200  # steps or scans without a row of any sensor; no empty scans are filled in then
_BATCH = 2000  # readings that are turned into Python objects at a time, which bounds the memory
_MAX_UNKNOWN_NAMES = 100  # that are kept for a message; a wrong column has a new one in each row


class SeveralTargetsError(InputError):
    """A table holds readings of several targets, and the scenario is for one."""


class TableReadings:
    """The readings of some tables, held compactly and sorted by time."""

    def __init__(
        self, paths: Sequence[Path], scenario: Scenario, hints: Hints, *, is_quiet: bool = False
    ) -> None:
        """`is_quiet` turns off the warning that the readings seem to be of several targets."""
        self._scenario = scenario
        self._sensors = scenario.catalogue.sensors
        self._is_unlabelled = bool(scenario.targets and scenario.targets.is_unlabelled)
        # These hold an entry for each reading, in the order of the files.
        self._sensor_indices = array("i")
        self._values = array("d")  # `catalogue.width` numbers each, padded with NaN
        self._scores = array("d")
        self._labels = array("i")  # values of `_label_indices`
        self._label_indices: dict[tuple[str, str], int] = {}  # by target and frame
        self._target_columns: list[tuple[Timeline, Column]] = []  # of the files that have one
        # These hold an entry for each file.
        self.timelines: list[Timeline] = []
        self._arrivals: list[ClockArrivals] = []
        self.descriptions: list[str] = []

        file_stamps = each_readable(paths, partial(self._read_file, hints))
        for index, shift in enumerate(aligning_shifts(self.timelines, file_stamps)):
            if shift:
                file_stamps[index] += shift
                self._arrivals[index].shift(self._values, scenario.catalogue.width, shift)
        self.stamps: Array = np.concatenate(file_stamps)
        if self._is_unlabelled:
            self._add_empty_scans()
        if self._target_columns and not scenario.targets:
            self._merge_into_one_target()
        self.total = len(self.stamps)

        source = paths[0].parent if len(paths) > 1 else paths[0]
        present = set(self._sensor_indices)
        absent = [sensor.id for index, sensor in enumerate(self._sensors) if index not in present]
        if present and absent:
            _LOG.warning("%s: no readings of %s", source, listing(absent))
        if not (self._is_unlabelled or is_quiet):
            self._warn_of_simultaneous_readings(source)

    def read(self, advance: Callable[[int], object]) -> Iterator[Reading]:
        """Yield the readings in order of time. `advance` is told how many have been read."""
        order = np.argsort(self.stamps, kind="stable")
        labels = list(self._label_indices)
        columns = self._sensor_indices, self.stamps, self._value_rows, self._labels, self._scores
        for start in range(0, self.total, _BATCH):
            batch = order[start : start + _BATCH]
            rows = zip(*(np.asarray(column)[batch].tolist() for column in columns), strict=True)
            for index, stamp, padded, label, score in rows:
                sensor = self._sensors[index]
                target, frame = labels[label]
                if not sensor.kind_definition.is_point:
                    frame = ""
                values = () if all(map(isnan, padded)) else tuple(padded[: sensor.size])
                if isnan(score):
                    score = None
                yield Reading(index, stamp, values, None, frame, None, target, score)
            advance(len(batch))

    @property
    def _value_rows(self) -> Array:
        """The values as an array (readings, width)."""
        return np.frombuffer(self._values).reshape(-1, self._scenario.catalogue.width)

    def _read_file(self, hints: Hints, path: Path) -> Array:
        """Append a file's readings and return their stamps. After an InputError, none are kept."""
        count = len(self._sensor_indices)
        target_column_count = len(self._target_columns)
        try:
            table = Table(path, hints, partial(is_sensors_heading, self._scenario.catalogue))
            timeline = Timeline(table, hints, self._scenario.motion.dt)
            stamps = self._read_rows(timeline)
        except InputError:
            del self._sensor_indices[count:]
            del self._labels[count:]
            del self._scores[count:]
            del self._values[count * self._scenario.catalogue.width :]
            del self._target_columns[target_column_count:]
            raise
        self.timelines.append(timeline)
        return stamps

    def _read_rows(self, timeline: Timeline) -> Array:
        """Append a file's readings, and return their stamps."""
        table = timeline.table
        catalogue = self._scenario.catalogue
        slots = slots_of(timeline, catalogue)
        extras = extras_of(timeline, slots)
        target = self._target_column(timeline, extras)
        frame = extras.get("frame")
        score = extras.get("score") if self._is_unlabelled else None
        groups = catalogue.group.tolist()
        # Both by the slot's index and the sensor's group, whose sensors are of one type.
        layouts: dict[tuple[int, int], list[tuple[Column, float]]] = {}
        layout_texts: dict[tuple[int, int], str] = {}
        unknown_names: dict[str, None] = {}  # an ordered set
        reading_rows = array("q")  # the row of each reading
        arrivals = ClockArrivals(timeline)

        for row_index, (line, row) in enumerate(timeline.rows([slots[0].who, target])):
            target_name = row[target.place] if target else ""
            frame_name = row[frame.place] if frame else ""
            for slot_index, slot in enumerate(slots):
                name = row[slot.who.place] if slot.who else ""
                sensor = catalogue.names.find(name) if slot.who else slot.sensor
                if sensor is None:
                    is_comment = row[0].startswith("#")
                    if name and len(unknown_names) < _MAX_UNKNOWN_NAMES and not is_comment:
                        unknown_names[repr(name[:40])] = None
                    continue
                key = (slot_index, groups[sensor])
                if key not in layouts:
                    layouts[key] = slot.columns_for(table, self._sensors[sensor])
                    layout_texts[key] = slot.described(self._sensors[sensor], layouts[key])
                layout = layouts[key]

                first_column, first_factor = layout[0]
                cell = row[first_column.place]
                if catalogue.is_timed[sensor] and arrivals.is_clock_column(first_column):
                    reading_index = len(self._sensor_indices)
                    has_arrival = arrivals.add(reading_index, row_index, line, first_column, cell)
                    values = [0.0 if has_arrival else nan]  # `arrivals.fill` replaces the 0.
                else:
                    values = [
                        table.number(line, row[column.place]) * factor for column, factor in layout
                    ]
                    if catalogue.is_timed[sensor] and isfinite(values[0]):
                        # An arrival may have more digits than a float, so its text is reduced.
                        values = [
                            seconds_modulo_cycle(table.numbers.plain(cell).strip(), first_factor)
                        ]
                is_empty_scan = (
                    self._is_unlabelled
                    and slot.who
                    and not any(row[column.place] for column, _ in layout)
                )
                if is_empty_scan or not all(map(isnan, values)):
                    reading_rows.append(row_index)
                    confidence = table.number(line, row[score.place]) if score else nan
                    self._append(sensor, values, (target_name, frame_name), confidence)

        stamps = timeline.stamps()
        arrivals.fill(self._values, catalogue.width, stamps)
        self._check_names(table, list(unknown_names), has_known=bool(layouts))
        timeline.check_spacing(stamps)
        phrases = [
            timeline.described(),
            listing((layout_texts[key] for key in sorted(layout_texts)), 4),
        ]
        if self._scenario.targets and target:
            phrases.append(f"target from {target}")
        if score:
            phrases.append(f"score from {score}")
        self.descriptions.append(f"{table.path}: {'; '.join(phrases)}.")
        self._arrivals.append(arrivals)
        return stamps[np.array(reading_rows, dtype=int)]

    def _target_column(self, timeline: Timeline, extras: dict[str, Column]) -> Column | None:
        """Note and return the column of target names. Raises InputError if one is needed."""
        column = extras.get("target")
        targets = self._scenario.targets
        if not column and targets and (len(targets.listed) > 1 or targets.has_patterns):
            raise timeline.table.error(
                "does not say whose each reading is; add a column target, or choose one, "
                "as in --columns target=COLUMN"
            )
        if not column or self._is_unlabelled:
            return None
        self._target_columns.append((timeline, column))
        return column

    def _append(
        self, sensor: int, values: list[float], label: tuple[str, str], score: float
    ) -> None:
        self._scores.append(score)
        self._sensor_indices.append(sensor)
        self._values.extend(values + [nan] * (self._scenario.catalogue.width - len(values)))
        self._labels.append(self._label_indices.setdefault(label, len(self._label_indices)))

    def _add_empty_scans(self) -> None:
        """Add the empty scans that a detector's log leaves out, unless this log has any."""
        sensors = np.array(self._sensor_indices)
        if not len(sensors) or np.isnan(self._value_rows).all(axis=1).any():
            return
        all_stamps = np.unique(self.stamps)
        period = self._scenario.motion.period
        added = []
        for sensor in np.unique(sensors).tolist():
            for stamp in _skipped_scans(self.stamps[sensors == sensor], all_stamps, period):
                added.append(stamp)
                self._append(sensor, [], ("", ""), nan)
        if added:
            self.stamps = np.append(self.stamps, added)
            self.descriptions.append(
                f"{len(added)} scans without a row, at each sensor's usual rate, were taken as "
                "empty. If sensors slept, give each scan that was empty a row without values."
            )

    def _check_names(self, table: Table, unknown: list[str], *, has_known: bool) -> None:
        """Warn of rows of unknown sensors, or raise InputError if there are no others."""
        if unknown and not has_known:
            raise table.error(
                f"no row names a sensor of the scenario ({listing(self._scenario.sensor_ids, 8)}); "
                f"use those ids, or give each sensor its alias. Found {listing(unknown)}"
            )
        if unknown:
            _LOG.warning("%s: skipped rows of unknown sensors: %s", table.path, listing(unknown))

    def _merge_into_one_target(self) -> None:
        """Drop the labels if they are notes. Raises SeveralTargetsError if they may be targets."""
        timeline, column = self._target_columns[-1]
        texts = [text for text, _ in self._label_indices]
        names = sorted(set(texts) - {""})
        if len(names) > 1:
            distinct, text_indices = np.unique(np.array(texts, dtype=object), return_inverse=True)
            labels = text_indices[np.array(self._labels, dtype=int)]
            sensors = np.array(self._sensor_indices)
            is_chosen = "target" in dict(timeline.mapped)  # by the user, and not by its heading
            if is_chosen or not is_one_target(
                distinct.tolist(), labels, self.stamps, sensors, self._value_rows
            ):
                advice = "" if is_chosen else ". If the column holds only notes, rename it"
                raise SeveralTargetsError(
                    f"{timeline.table.path}: holds readings of several targets "
                    f"({column}: {listing(names, 8)}); choose one, as in "
                    f"--where {column.text or column.place + 1}={names[0]}, or give the scenario "
                    f"targets{advice}"
                )
            self.descriptions.append(
                f"{timeline.table.path}: {column} ({listing(names, 3)}) does not name several "
                "targets at once, so all rows were read as one target's."
            )
        merged: dict[tuple[str, str], int] = {}
        new_indices = [
            merged.setdefault(("", frame), len(merged)) for _, frame in self._label_indices
        ]
        self._label_indices = merged
        self._labels = array("i", (new_indices[label] for label in self._labels))

    def _warn_of_simultaneous_readings(self, path: Path) -> None:
        """Warn if a sensor often has different values at one stamp, as with two unnamed targets."""
        # One number for each pair of a sensor and a label.
        series = np.array(self._sensor_indices) + len(self._sensors) * np.array(self._labels)
        order = np.lexsort((self.stamps, series))
        values = self._value_rows[order, 0]
        is_simultaneous = (np.diff(self.stamps[order]) == 0) & (np.diff(series[order]) == 0)
        is_conflict = is_simultaneous & (values[1:] != values[:-1])
        if is_conflict.sum() > SIMULTANEOUS_SHARE * self.total:
            _LOG.warning(
                "%s: sensors have different readings at one time, of which a step takes one; "
                "if they are of several targets, choose one with --where, "
                "or give the scenario targets",
                path,
            )


def _skipped_scans(sensor_stamps: Array, all_stamps: Array, period: int) -> list[int]:
    """Return the stamps of the scans that a sensor's rate implies, and that it has no row for.

    `all_stamps` are those of all sensors, sorted, and `period` is a step in nanoseconds. The scan
    interval is the lower quartile of the sensor's gaps, as the longer gaps span missing scans. It
    is at least a step.
    """
    sensor_stamps = np.unique(sensor_stamps)
    gaps = np.diff(sensor_stamps)
    if _is_stamped_per_detection(gaps, period):
        gaps = gaps[gaps > longest_scan(period)]
    lower_quartile = int(np.quantile(gaps, 0.25)) if len(gaps) else 0
    interval = max(lower_quartile, period)
    restarts = np.flatnonzero(np.diff(all_stamps) > _RECORDER_OFF * interval) + 1
    skipped: list[int] = []
    for segment in np.split(all_stamps, restarts):
        first, last = int(segment[0]), int(segment[-1])
        scans = sensor_stamps[(sensor_stamps >= first) & (sensor_stamps <= last)].tolist()
        if not scans:  # Count from an imagined scan before the segment.
            scans = [first - interval]
        skipped += range(scans[0] - interval, first - 1, -interval)
        # Fill each gap up to half an interval before the next scan, and the last gap up to `last`.
        next_scans = [*scans[1:], last + interval // 2 + 1]
        for scan, next_scan in zip(scans, next_scans, strict=True):
            skipped += range(scan + interval, next_scan - interval // 2, interval)
    return skipped


def _is_stamped_per_detection(gaps: Array, period: int) -> bool:
    """Tell whether the short gaps come in bursts no longer than a scan, unlike a fast sensor's."""
    is_long = gaps > longest_scan(period)
    return bool(gaps[~is_long].sum() < is_long.sum() * longest_scan(period))
