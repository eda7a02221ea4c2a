"""Readings from CSV files, with a row each or a column per sensor."""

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
from sensorsel_ros.model.kinds.arrival import within_cycle
from sensorsel_ros.recording.formats import each_readable
from sensorsel_ros.recording.tables.arrivals import ClockArrivals
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.labels import TWOFOLD, is_one_target
from sensorsel_ros.recording.tables.layout import extras_of, is_sensors_heading, slots_of
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline, shifts_that_join
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.unlabelled.stamps import longest_scan

_LOG = logging.getLogger(__name__)
_SILENCE = 200  # steps without a row of any sensor; the recorder was then off


class SeveralTargetsError(InputError):
    """A table holds readings of several targets, and the scenario is for one."""


class TableReadings:
    """The readings of some tables, held compactly and sorted by time."""

    def __init__(
        self, paths: Sequence[Path], scenario: Scenario, hints: Hints, *, is_quiet: bool = False
    ) -> None:
        """`is_quiet` is for a caller that judges by itself whether the readings are of several."""
        self._scenario, self._sensors = scenario, scenario.catalogue.sensors
        self._who, self._values, self._labels = array("i"), array("d"), array("i")
        self._scores = array("d")
        self._is_scan = bool(scenario.targets and scenario.targets.is_unlabelled)
        self._label_numbers: dict[tuple[str, str], int] = {}  # of each target and frame
        self._labelled: list[tuple[Timeline, Column]] = []  # the files with a column of targets
        self.timelines: list[Timeline] = []
        self.descriptions: list[str] = []
        self._arrivals: list[ClockArrivals] = []  # of each file
        parts = each_readable(paths, partial(self._read_whole, hints))
        for number, shift in enumerate(shifts_that_join(self.timelines, parts)):
            if shift:
                parts[number] += shift
                self._arrivals[number].shift(self._values, scenario.catalogue.width, shift)
        self.stamps: Array = np.concatenate(parts)
        if self._is_scan:
            self._add_empty_scans()
        if self._labelled and not scenario.targets:
            self._take_for_one_target()
        self.total = len(self.stamps)
        place, heard = paths[0].parent if len(paths) > 1 else paths[0], set(self._who)
        if heard and (absent := [s.id for i, s in enumerate(self._sensors) if i not in heard]):
            _LOG.warning("%s: no readings of %s", place, listing(absent))
        if not (self._is_scan or is_quiet):
            self._warn_if_twofold(place)

    def read(self, advance: Callable[[int], object]) -> Iterator[Reading]:
        order, labels = np.argsort(self.stamps, kind="stable"), list(self._label_numbers)
        columns = self._who, self.stamps, self._table, self._labels, self._scores
        for start in range(0, self.total, 2000):
            part = order[start : start + 2000]
            rows = zip(*(np.asarray(column)[part].tolist() for column in columns), strict=True)
            for place, stamp, values, label, score in rows:
                sensor = self._sensors[place]
                target, frame = labels[label][0], labels[label][1] * sensor.traits.is_point
                own = () if all(map(isnan, values)) else tuple(values[: sensor.size])
                yield Reading(
                    place, stamp, own, None, frame, None, target, None if isnan(score) else score
                )
            advance(len(part))

    @property
    def _table(self) -> Array:
        return np.frombuffer(self._values).reshape(-1, self._scenario.catalogue.width)

    def _read_whole(self, hints: Hints, path: Path) -> Array:
        """Keep all of a file's readings, or none."""
        count, labelled = len(self._who), len(self._labelled)
        try:
            table = Table(path, hints, partial(is_sensors_heading, self._scenario.catalogue))
            timeline = Timeline(table, hints, self._scenario.motion.dt)
            stamps = self._read(timeline)
        except InputError:
            del self._who[count:], self._labels[count:], self._scores[count:]
            del self._values[count * self._scenario.catalogue.width :], self._labelled[labelled:]
            raise
        self.timelines.append(timeline)
        return stamps

    def _read(self, timeline: Timeline) -> Array:
        """Keep a file's readings, and return their stamps."""
        table, catalogue = timeline.table, self._scenario.catalogue
        slots = slots_of(timeline, catalogue)
        extras = extras_of(timeline, slots)
        target, frame = extras.get("target"), extras.get("frame")
        score, targets = extras.get("score") if self._is_scan else None, self._scenario.targets
        if not target and targets and (len(targets.listed) > 1 or targets.has_patterns):
            raise table.error(
                "does not say whose each reading is; add a column target, or choose one, "
                "as in --columns target=COLUMN"
            )
        target = None if self._is_scan else target
        if target:
            self._labelled.append((timeline, target))
        found: dict[tuple[int, int], list[tuple[Column, float]]] = {}  # by slot and sensor type
        parts: dict[tuple[int, int], str] = {}  # the same in words
        groups, rows, strangers = catalogue.group.tolist(), array("q"), dict[str, None]()
        arrivals = ClockArrivals(timeline)
        for number, (line, row) in enumerate(timeline.rows([slots[0].who, target])):
            label = row[target.place] if target else "", row[frame.place] if frame else ""
            for place, slot in enumerate(slots):
                name = row[slot.who.place] if slot.who else ""
                sensor = catalogue.names.find(name) if slot.who else slot.sensor
                if sensor is None:
                    if name and len(strangers) < 100 and not row[0].startswith("#"):
                        strangers[repr(name[:40])] = None
                    continue
                if (key := (place, groups[sensor])) not in found:
                    found[key] = slot.columns_for(table, self._sensors[sensor])
                    parts[key] = slot.described(self._sensors[sensor], found[key])
                column, worth = found[key][0]
                cell = row[column.place]
                if catalogue.is_timed[sensor] and arrivals.holds(column):
                    is_there = arrivals.add(len(self._who), number, line, column, cell)
                    values = [0.0 if is_there else nan]  # It is filled in below.
                else:
                    values = [table.number(line, row[c.place]) * worth for c, worth in found[key]]
                    if catalogue.is_timed[sensor] and isfinite(values[0]):
                        values = [within_cycle(table.numbers.plain(cell).strip(), worth)]
                is_empty_scan = (
                    self._is_scan and slot.who and not any(row[c.place] for c, _ in found[key])
                )
                if is_empty_scan or not all(map(isnan, values)):
                    rows.append(number)
                    confidence = table.number(line, row[score.place]) if score else nan
                    self._keep(sensor, values, label, confidence)
        stamps = timeline.stamps()
        arrivals.fill(self._values, catalogue.width, stamps)
        self._check_names(table, list(strangers), bool(found))
        timeline.check_pace(stamps)
        read = [timeline.described(), listing((parts[key] for key in sorted(parts)), 4)]
        read += [f"target from {target}"] if targets and target else []
        read += [f"score from {score}"] if score else []
        self.descriptions.append(f"{table.path}: {'; '.join(read)}.")
        self._arrivals.append(arrivals)
        return stamps[np.array(rows, dtype=int)]

    def _keep(self, sensor: int, values: list[float], label: tuple[str, str], score: float) -> None:
        self._scores.append(score)
        self._who.append(sensor)
        self._values.extend(values + [nan] * (self._scenario.catalogue.width - len(values)))
        self._labels.append(self._label_numbers.setdefault(label, len(self._label_numbers)))

    def _add_empty_scans(self) -> None:
        """A detector's log has no row for an empty scan. Unless this one has, fill them in."""
        who = np.array(self._who)
        if not len(who) or np.isnan(self._table).all(axis=1).any():
            return
        every, period, added = np.unique(self.stamps), self._scenario.motion.period, []
        for sensor in np.unique(who).tolist():
            for stamp in _skipped_scans(self.stamps[who == sensor], every, period):
                added.append(stamp)
                self._keep(sensor, [], ("", ""), nan)
        if added:
            self.stamps = np.append(self.stamps, added)
            self.descriptions.append(
                f"{len(added)} scans without a row, at each sensor's usual rate, were taken as "
                "empty. If sensors slept, give each scan that was empty a row without values."
            )

    def _check_names(self, table: Table, strangers: list[str], is_known: bool) -> None:
        if strangers and not is_known:
            raise table.error(
                f"no row names a sensor of the scenario ({listing(self._scenario.sensor_ids, 8)}); "
                f"use those ids, or give each sensor its alias. Found {listing(strangers)}"
            )
        if strangers:
            _LOG.warning("%s: skipped rows of unknown sensors: %s", table.path, listing(strangers))

    def _take_for_one_target(self) -> None:
        """Drop the labels if they are notes. Raises SeveralTargetsError if they may be targets."""
        timeline, column = self._labelled[-1]
        texts, labels = [text for text, _ in self._label_numbers], np.array(self._labels, dtype=int)
        if len(names := sorted(set(texts) - {""})) > 1:
            distinct, places = np.unique(np.array(texts, dtype=object), return_inverse=True)
            is_chosen = "target" in dict(timeline.mapped)
            if is_chosen or not is_one_target(
                distinct.tolist(), places[labels], self.stamps, np.array(self._who), self._table
            ):
                raise SeveralTargetsError(
                    f"{timeline.table.path}: holds readings of several targets "
                    f"({column}: {listing(names, 8)}); choose one, as in "
                    f"--where {column.text or column.place + 1}={names[0]}, or give the scenario "
                    "targets" + ". If the column holds only notes, rename it" * (not is_chosen)
                )
            self.descriptions.append(
                f"{timeline.table.path}: {column} ({listing(names, 3)}) does not name several "
                "targets at once, so all rows were read as one target's."
            )
        merged: dict[tuple[str, str], int] = {}
        numbers = [merged.setdefault(("", frame), len(merged)) for _, frame in self._label_numbers]
        self._label_numbers, self._labels = merged, array("i", (numbers[n] for n in self._labels))

    def _warn_if_twofold(self, path: Path) -> None:
        who = np.array(self._who) + len(self._sensors) * np.array(self._labels)
        order = np.lexsort((self.stamps, who))
        stamps, who, values = self.stamps[order], who[order], self._table[order, 0]
        twice = (np.diff(stamps) == 0) & (np.diff(who) == 0) & (values[1:] != values[:-1])
        if twice.sum() > TWOFOLD * self.total:
            _LOG.warning(
                "%s: sensors have different readings at one time, of which a step takes one; "
                "if they are of several targets, choose one with --where, "
                "or give the scenario targets",
                path,
            )


def _skipped_scans(own: Array, every: Array, period: int) -> list[int]:
    """Return the stamps that a sensor's rate implies and that are not among its `own`.

    `every` holds all sensors' stamps, sorted. Its rate is that of its closer scans, as the gaps
    are what is missing, and at most one a step.
    """
    own = np.unique(own)
    gaps = np.diff(own)
    gaps = gaps[gaps > longest_scan(period)] if _has_a_stamp_a_point(gaps, period) else gaps
    usual = max(int(np.quantile(gaps, 0.25)) if len(gaps) else 0, period)
    found: list[int] = []
    for part in np.split(every, np.flatnonzero(np.diff(every) > _SILENCE * max(period, usual)) + 1):
        inside = own[(own >= part[0]) & (own <= part[-1])].tolist() or [int(part[0]) - usual]
        found += range(inside[0] - usual, int(part[0]) - 1, -usual)
        for start, end in zip(inside, [*inside[1:], int(part[-1]) + usual // 2 + 1], strict=True):
            found += range(start + usual, end - usual // 2, usual)
    return found


def _has_a_stamp_a_point(gaps: Array, period: int) -> bool:
    """Tell whether short gaps come in bursts no longer than a scan, unlike a fast sensor's."""
    is_long = gaps > longest_scan(period)
    return bool(gaps[~is_long].sum() < is_long.sum() * longest_scan(period))
