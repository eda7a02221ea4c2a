"""Ground truth: targets' paths over time, their interpolation, and matching them to targets."""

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

# A gap in a path is interpolated across if it is no longer than either of these.
_MAX_GAP = 1.0  # seconds
_MAX_GAP_SPACINGS = 3  # median sample spacings, so that a slow path may miss two samples

_MAX_COORDINATE = 1e12  # metres; a larger value, or NaN, marks a lost target

# Ratio of the median distance between successive samples to that between every second sample. It
# is about 0.5 for one moving body, 1 for noise alone, and large if two bodies alternate.
_TWO_BODY_RATIO = 3.0
_TWO_BODY_DISTANCE = 0.1  # metres; the test for bodies at rest, where that ratio divides by zero
_MIN_TWO_BODY_SAMPLES = 6  # three of each body, for the medians

_FIRST_DATED_STAMP = 10**17  # nanoseconds, in 1973; an earlier stamp is a time since some start


class Path3:
    """A path of 3-D points in metres, with stamps in nanoseconds, in any order. 32 bytes each."""

    def __init__(self) -> None:
        self._stamps = array("q")
        self._points = array("d")

    def __len__(self) -> int:
        return len(self._stamps)

    def add(self, stamp: int, point: Sequence[float]) -> None:
        """Keep x, y and z, unless the tracking system had lost the target. z may be NaN."""
        if abs(point[0]) < _MAX_COORDINATE and abs(point[1]) < _MAX_COORDINATE:
            self._stamps.append(stamp)
            self._points.extend(point)

    def extend(self, path: "Path3") -> None:
        self._stamps.extend(path._stamps)
        self._points.extend(path._points)

    @property
    def stamps(self) -> Array:
        return np.frombuffer(self._stamps, dtype=np.int64)

    @property
    def points(self) -> Array:
        return np.frombuffer(self._points).reshape(-1, 3)

    def holds_two_bodies(self) -> bool:
        """Tell whether the points alternate between two bodies: they jump away and back again."""
        points = self.points[np.argsort(self.stamps, kind="stable"), :2]
        if len(points) < _MIN_TWO_BODY_SAMPLES:
            return False
        to_next = np.median(np.linalg.norm(points[1:] - points[:-1], axis=1))
        to_second_next = np.median(np.linalg.norm(points[2:] - points[:-2], axis=1))
        if not to_second_next:
            return bool(to_next > _TWO_BODY_DISTANCE)
        return bool(to_next > _TWO_BODY_RATIO * to_second_next)

    def at(self, stamps: Array, max_spacing: float = np.inf) -> Array:
        """Return points (T, 3) at stamps (T,) by linear interpolation; NaN outside and in gaps.

        `max_spacing`, in nanoseconds, caps the median sample spacing by which gaps are judged.
        """
        result = np.full((len(stamps), 3), np.nan)
        if not len(self):
            return result
        times, points, before, after = self._bracket(stamps)
        span = times[after] - times[before]
        spacing = min(np.median(np.diff(times)), max_spacing) if len(times) > 1 else 0
        is_known = (times[before] <= stamps) & (stamps <= times[after])
        is_known &= span <= max(_MAX_GAP * NANOSECONDS, _MAX_GAP_SPACINGS * spacing)
        fraction = ((stamps - times[before]) / np.maximum(span, 1))[is_known, None]
        start = points[before[is_known]]
        end = points[after[is_known]]
        result[is_known] = (1 - fraction) * start + fraction * end
        return result

    def stops(self, stamps: Array, reach: int) -> Array:
        """Return points (T, 3) at stamps (T,) without interpolating, for a path of surveyed stops.

        A point is known within `reach` nanoseconds of a sample, or between two samples with the
        same x and y. Elsewhere it is NaN.
        """
        if not len(self):
            return np.full((len(stamps), 3), np.nan)
        times, points, before, after = self._bracket(stamps)
        nearest = np.where(stamps - times[before] < times[after] - stamps, before, after)
        is_stationary = (times[before] < stamps) & (stamps < times[after])
        is_stationary &= (points[before, :2] == points[after, :2]).all(axis=1)
        is_known = is_stationary | (np.abs(times[nearest] - stamps) <= reach)
        return np.where(is_known[:, None], points[nearest], np.nan)

    def _bracket(self, stamps: Array) -> tuple[Array, Array, Array, Array]:
        """Return the sorted times (N,) and points (N, 3), and the indices (T,) around each stamp.

        The two indices are equal where a stamp has a sample.
        """
        times, first = np.unique(self.stamps, return_index=True)
        after = np.minimum(np.searchsorted(times, stamps), len(times) - 1)
        before = np.where(times[after] == stamps, after, np.maximum(after - 1, 0))
        return times, self.points[first], before, after


@dataclass(frozen=True)
class TruthWanted:
    """Where a scenario expects its truth, and what is needed to interpret it."""

    topic: str = "ground_truth"
    body: str = ""  # the child frame to follow; empty for any
    frame: str = "map"  # to express the positions in
    dt: float | None = None  # seconds a step, which helps to find a table's unit of time
    sensor_frames: frozenset[str] = frozenset()  # tf frames that are not targets
    has_several_targets: bool = False  # whether the scenario has several targets
    origin: tuple[float, float, float] | None = None  # of the frame, for a truth in degrees


@dataclass
class Truth:
    """The true paths in a file or on a topic, and how they were read."""

    source: str
    paths: dict[str, Path3]  # by the name of the body, which may be empty
    description: str
    frames: set[str] = field(default_factory=set)  # that points are in, for lack of a transform
    how_to_choose: str = ""  # a flag that picks one body, with {} for its name
    times: Times | None = None  # of a table
    guessed_column: str = ""  # a table's column of body names, if it was found by its heading

    @property
    def span(self) -> tuple[int, int] | None:
        """The first and the last stamp of all paths, or None if there are no paths."""
        stamps = [path.stamps for path in self.paths.values()]
        return (min(map(np.min, stamps)), max(map(np.max, stamps))) if stamps else None

    def shift(self, nanoseconds: int) -> None:
        for path in self.paths.values():
            path.stamps[:] += nanoseconds

    def join_if_one_body(self) -> None:
        """Make one path of all, if a table's column turns out to hold notes and not names."""
        if not self.guessed_column or len(self.paths) < 2:
            return
        names = list(self.paths)
        paths = self.paths.values()
        labels = np.repeat(np.arange(len(names)), [len(path) for path in paths])
        stamps = np.hstack([path.stamps for path in paths])
        points = np.vstack([path.points for path in paths])
        if is_one_target(names, labels, stamps, np.zeros_like(labels), points):
            joined = Path3()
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
            notes = ". If the column holds only notes, rename it" if self.guessed_column else ""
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
        matched: dict[str, Path3] = {}
        unmatched = []
        for name, path in self.paths.items():
            if match := targets.find(name):  # Several spellings may be of one target.
                matched.setdefault(match[0], Path3()).extend(path)
            else:
                unmatched.append(name)
        if matched and unmatched:
            self.description += f"; left out {listing(unmatched, 8)}, which no target matches"
            _LOG.warning("%s: no target matches %s", self.source, listing(unmatched, 8))
        if self.paths and not matched:
            raise InputError(
                f"{self.source}: the truth names no target of the scenario "
                f"({listing((target.id for target in targets.listed), 8)}), but "
                f"{listing(self.paths, 8) or 'nobody'}; give it a column target, or child frames"
            )
        return matched

    def truth_warnings(self, frame: str) -> list[str]:
        """Return the reasons why errors against this truth may be meaningless."""
        warnings = []
        other_frames = sorted({name.lstrip("/") for name in self.frames} - {"", frame})
        if other_frames:
            warnings.append(
                f"The truth is in frame {listing(other_frames, 3)} and the scenario in {frame}, "
                "and no transform joins them; the errors hold only if the two coincide."
            )
        if any(path.holds_two_bodies() for path in self.paths.values()):
            warnings.append(
                "The truth jumps back and forth, as if it held two bodies; if so, the errors "
                "mean nothing. Choose one, in a table with --truth-where."
            )
        return warnings


def points_at(paths: Mapping[str, Path3], stamps: Array, dims: int) -> Points:
    """Return the targets' positions at stamps (T,), in `dims` dimensions.

    Within the span of all paths together, a target without a position counts as absent. Outside
    it, the truth is unknown.
    """
    rows = [np.zeros((0, 2 + dims))]  # step, target and position
    known = np.zeros(len(stamps), dtype=bool)
    spans = [(path.stamps.min(), path.stamps.max()) for path in paths.values() if len(path)]
    if spans:
        known = (stamps >= np.min(spans)) & (stamps <= np.max(spans))
    for index, path in enumerate(paths.values()):
        positions = path.at(stamps)[:, :dims]
        steps = np.flatnonzero(np.isfinite(positions).all(axis=1))
        rows.append(np.column_stack([steps, np.full(len(steps), index), positions[steps]]))
    table = np.vstack(rows)
    table = table[np.argsort(table[:, 0], kind="stable")]
    steps, target_indices = table[:, :2].astype(int).T
    return Points(list(paths), steps, target_indices, table[:, 2:], known)


def shown_span(first: int, last: int) -> str:
    """Format a span of stamps: as UTC dates if it lies after 1973, and otherwise in seconds."""
    if not _FIRST_DATED_STAMP < first <= last < 2**62:
        return f"{first / NANOSECONDS:.10g} to {last / NANOSECONDS:.10g} s"
    ends = (datetime.fromtimestamp(int(end) // NANOSECONDS, timezone.utc) for end in (first, last))
    return " to ".join(f"{end:%Y-%m-%d %H:%M:%S}" for end in ends) + " UTC"
