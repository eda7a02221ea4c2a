"""A target's path over time, such as ground truth."""

import logging
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timezone

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.tables.labels import is_one_target
from sensorsel_ros.recording.tables.times import Times
from sensorsel_ros.scenario.targets import Targets
from sensorsel_ros.tracking.estimate import SINGLE

_LOG = logging.getLogger(__name__)

LONGEST_GAP = 1.0
"""Seconds to interpolate across, or three times the usual spacing if that is more."""

_LEAP = 3.0  # One body gets farther in two samples than in one, and noise alone as far.


class Path3:
    """Stamped points, in any order, at 32 bytes each."""

    def __init__(self) -> None:
        self._stamps, self._points = array("q"), array("d")

    def __len__(self) -> int:
        return len(self._stamps)

    def add(self, stamp: int, point: Sequence[float]) -> None:
        """Keep x, y and z, unless the tracking system had lost the target. z may be NaN."""
        if abs(point[0]) < 1e12 and abs(point[1]) < 1e12:
            self._stamps.append(stamp)
            self._points.extend(point)

    def extend(self, other: "Path3") -> None:
        self._stamps.extend(other._stamps)
        self._points.extend(other._points)

    @property
    def stamps(self) -> Array:
        return np.frombuffer(self._stamps, dtype=np.int64)

    @property
    def points(self) -> Array:
        return np.frombuffer(self._points).reshape(-1, 3)

    def holds_two_bodies(self) -> bool:
        """Tell whether the points, in order of time, mostly leap away and come straight back."""
        points = self.points[np.argsort(self.stamps, kind="stable"), :2]
        if len(points) < 6:
            return False
        one, two = (np.median(np.linalg.norm(points[n:] - points[:-n], axis=1)) for n in (1, 2))
        return bool(one > _LEAP * two > 0 or (one > 0.1 and not two))

    def at(self, stamps: Array, most_spacing: float = np.inf) -> Array:
        """Return points (T, 3) by linear interpolation, NaN outside the path and in its gaps.

        A usual spacing of more than `most_spacing` nanoseconds counts as that.
        """
        result = np.full((len(stamps), 3), np.nan)
        if not len(self):
            return result
        times, points, before, after = self._around(stamps)
        span = times[after] - times[before]
        usual = min(np.median(np.diff(times)), most_spacing) if len(times) > 1 else 0
        known = (times[before] <= stamps) & (stamps <= times[after])
        known &= span <= max(LONGEST_GAP * NANOSECONDS, 3 * usual)
        share = ((stamps - times[before]) / np.maximum(span, 1))[known, None]
        result[known] = (1 - share) * points[before[known]] + share * points[after[known]]
        return result

    def stops(self, stamps: Array, reach: int) -> Array:
        """Return points (T, 3) within `reach` of a sample or between two equal ones, else NaN."""
        if not len(self):
            return np.full((len(stamps), 3), np.nan)
        times, points, before, after = self._around(stamps)
        nearest = np.where(stamps - times[before] < times[after] - stamps, before, after)
        is_held = (times[before] < stamps) & (stamps < times[after])
        is_held &= (points[before, :2] == points[after, :2]).all(axis=1)
        known = is_held | (np.abs(times[nearest] - stamps) <= reach)
        return np.where(known[:, None], points[nearest], np.nan)

    def _around(self, stamps: Array) -> tuple[Array, Array, Array, Array]:
        """Return the samples' times and points in order, and those before and after each stamp."""
        times, first = np.unique(self.stamps, return_index=True)
        after = np.minimum(np.searchsorted(times, stamps), len(times) - 1)
        before = np.where(times[after] == stamps, after, np.maximum(after - 1, 0))
        return times, self.points[first], before, after


@dataclass(frozen=True)
class TruthWanted:
    """What a scenario says of the truth."""

    topic: str = "ground_truth"
    body: str = ""
    frame: str = "map"
    dt: float | None = None
    sensor_frames: frozenset[str] = frozenset()
    is_of_several: bool = False
    origin: tuple[float, float, float] | None = None  # of the frame, for a truth in degrees


@dataclass
class Truth:
    """The true paths in a file or on a topic, and how they were read."""

    source: str
    paths: dict[str, Path3]  # by the name of the body, which may be empty
    description: str
    frames: set[str] = field(default_factory=set)  # that the points are still in
    how_to_choose: str = ""  # a flag that picks one body, with {} for its name
    times: Times | None = None  # of a table
    guessed_column: str = ""  # a table's, if only its heading says that it names the bodies

    @property
    def span(self) -> tuple[int, int] | None:
        stamps = [path.stamps for path in self.paths.values()]
        return (min(map(np.min, stamps)), max(map(np.max, stamps))) if stamps else None

    def shift(self, nanoseconds: int) -> None:
        for path in self.paths.values():
            path.stamps[:] += nanoseconds

    def join_if_one_body(self) -> None:
        """Make one path of all, if a table's column turns out to hold notes and not names."""
        if not self.guessed_column or len(self.paths) < 2:
            return
        names, paths, joined = list(self.paths), self.paths.values(), Path3()
        labels = np.repeat(np.arange(len(names)), [len(path) for path in paths])
        stamps, points = np.hstack([p.stamps for p in paths]), np.vstack([p.points for p in paths])
        if is_one_target(names, labels, stamps, np.zeros_like(labels), points):
            for row in np.argsort(stamps, kind="stable"):
                joined.add(stamps[row], points[row])
            self.paths = {"": joined}
            self.description += (
                f"; {self.guessed_column} ({listing(filter(None, names), 3)}) does not name "
                "several bodies at once, so all rows were read as one target's"
            )

    def only_path(self) -> Path3:
        """Return the path of the one target. Raises InputError if there are several."""
        self.join_if_one_body()
        names = sorted(self.paths)
        if len(names) > 1:
            notes = ". If the column holds only notes, rename it" * bool(self.guessed_column)
            raise InputError(
                f"{self.source}: the truth holds several bodies ({listing(names, 8)}); "
                f"choose one, as in {self.how_to_choose.replace('{}', names[0])}, "
                f"or give the scenario targets{notes}"
            )
        return self.paths[names[0]] if names else Path3()

    def paths_of(self, targets: Targets | None) -> dict[str, Path3]:
        """Return the paths by their targets' names. Raises InputError if none is a target's."""
        if targets is None:
            return {SINGLE: self.only_path()}
        if targets.is_unlabelled:
            return self.paths
        if list(self.paths) == [""] and len(targets.listed) == 1:
            return {targets.listed[0].id: self.paths[""]}
        found: dict[str, Path3] = {}
        for name, path in self.paths.items():
            if own := targets.find(name):  # Several spellings may be of one target.
                found.setdefault(own[0], Path3()).extend(path)
        if found and (others := [name for name in self.paths if not targets.find(name)]):
            self.description += f"; left out {listing(others, 8)}, which no target matches"
            _LOG.warning("%s: no target matches %s", self.source, listing(others, 8))
        if self.paths and not found:
            raise InputError(
                f"{self.source}: the truth names no target of the scenario "
                f"({listing((target.id for target in targets.listed), 8)}), but "
                f"{listing(self.paths, 8) or 'nobody'}; give it a column target, or child frames"
            )
        return found

    def truth_warnings(self, frame: str) -> list[str]:
        """Say why errors against this truth may mean nothing."""
        truth_warnings = []
        if others := sorted({one.lstrip("/") for one in self.frames} - {"", frame}):
            truth_warnings.append(
                f"The truth is in frame {listing(others, 3)} and the scenario in {frame}, and no "
                "transform joins them; the errors hold only if the two coincide."
            )
        if any(path.holds_two_bodies() for path in self.paths.values()):
            truth_warnings.append(
                "The truth leaps back and forth, as if it held two bodies; if so, the errors "
                "mean nothing. Choose one, in a table with --truth-where."
            )
        return truth_warnings


def points_at(paths: Mapping[str, Path3], stamps: Array, dims: int) -> Points:
    """Return where the targets are at some stamps. Within their whole span, none is nobody."""
    rows, known = [np.zeros((0, 2 + dims))], np.zeros(len(stamps), dtype=bool)
    spans = [(path.stamps.min(), path.stamps.max()) for path in paths.values() if len(path)]
    if spans:
        known = (stamps >= np.min(spans)) & (stamps <= np.max(spans))
    for number, path in enumerate(paths.values()):
        positions = path.at(stamps)[:, :dims]
        steps = np.flatnonzero(np.isfinite(positions).all(axis=1))
        rows.append(np.column_stack([steps, np.full(len(steps), number), positions[steps]]))
    table = np.vstack(rows)
    table = table[np.argsort(table[:, 0], kind="stable")]
    steps, who = table[:, :2].astype(int).T
    return Points(list(paths), steps, who, table[:, 2:], known)


def shown_span(first: int, last: int) -> str:
    """Put a span of stamps in words, with dates if it lies after 1973."""
    if not 10**17 < first <= last < 2**62:
        return f"{first / NANOSECONDS:.10g} to {last / NANOSECONDS:.10g} s"
    ends = (datetime.fromtimestamp(int(end) // NANOSECONDS, timezone.utc) for end in (first, last))
    return " to ".join(f"{end:%Y-%m-%d %H:%M:%S}" for end in ends) + " UTC"
