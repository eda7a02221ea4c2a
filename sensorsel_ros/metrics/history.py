"""A run's estimates, kept compactly, and their errors."""

from array import array
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.track import reported
from sensorsel_ros.metrics.errors import metric_for, nees_of, pooled
from sensorsel_ros.metrics.points import PointLog, Points
from sensorsel_ros.metrics.summary import Summary
from sensorsel_ros.model.events import Slots
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import Estimate


class History:
    """Who was awake in each of T steps, and R estimates: one for each target and step.

    A single target takes about a hundred bytes a step. Errors are against a given truth, or else
    against the one that was known while the steps ran. They are NaN where there is none.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.metric = scenario, metric_for(scenario)
        self._place = np.array(scenario.motion.position)
        self._steps, self._active, self._ends = array("q"), array("i"), array("q")
        self._tracks, self._truth = PointLog(len(self._place)), PointLog(len(self._place))
        self._covariances = array("d")
        self._yaws = array("d")  # only if there are robots
        self._nis, self._degrees = 0.0, 0
        self._faults: dict[int, str] = {}
        self.slots: dict[int, Slots] = {}  # by a step's place, if its command had links

    def __len__(self) -> int:
        return len(self._steps)

    def add(
        self,
        estimate: Estimate,
        active: tuple[int, ...],
        truth: Mapping[str, Array] | None = None,
        slots: Slots | None = None,
    ) -> None:
        if slots is not None:
            self.slots[len(self)] = slots
        self._steps.append(estimate.stamp // self.scenario.motion.period)
        self._active.extend(active)
        self._ends.append(len(self._active))
        self._nis += estimate.nis
        self._degrees += estimate.degrees
        tracks = [reported(self.scenario, own.track) for own in estimate.targets.values()]
        size = self.scenario.motion.size
        means = np.reshape([track.mean[:size] for track in tracks], (-1, size))
        covariances = [track.covariance[:size, :size] for track in tracks]
        blocks = np.reshape(covariances, (-1, size, size)).take(self._place, 1).take(self._place, 2)
        self._tracks.add(dict(zip(estimate.targets, means.take(self._place, 1), strict=True)))
        self._covariances.frombytes(blocks.tobytes())
        if self.scenario.robots:
            self._yaws.extend(track.yaw(self.scenario.motion) for track in tracks)
        self._faults.update(estimate.faults)
        self._truth.add(truth)

    @property
    def stamps(self) -> Array:
        """Nanoseconds, (T,)."""
        return np.array(self._steps, dtype=np.int64) * self.scenario.motion.period

    def active(self) -> Iterator[list[int]]:
        """Yield the sensors commanded in each step."""
        for start, end in zip([0, *self._ends], self._ends, strict=False):
            yield self._active[start:end].tolist()

    @property
    def tracks(self) -> Points:
        return self._tracks.points()

    @property
    def truth(self) -> Points:
        return self._truth.points()

    @property
    def positions(self) -> Array:
        """(R, dims)."""
        return self.tracks.positions

    @property
    def covariances(self) -> Array:
        """(R, dims, dims)."""
        return np.array(self._covariances).reshape(-1, len(self._place), len(self._place))

    @property
    def yaws(self) -> Array:
        """(R, 1), with NaN where a heading is unknown; or (R, 0) if there are no robots."""
        return np.reshape(self._yaws, (len(self.covariances), int(bool(self.scenario.robots))))

    def offsets(self, truth: Points | None = None) -> Array:
        """Return each estimate less its truth, (R, dims)."""
        return self.metric.match(self.tracks, truth or self.truth).offsets

    def each_error(self, truth: Points | None = None) -> tuple[Array, Array]:
        """Return each estimate's position error in metres and its NEES, (R,)."""
        offsets = self.offsets(truth)
        return np.linalg.norm(offsets, axis=1), nees_of(offsets, self.covariances)

    def errors(self, truth: Points | None = None) -> tuple[Array, Array]:
        """Return each step's RMSE or GOSPA, and its mean NEES, (T,)."""
        tracks = self.tracks
        match = self.metric.match(tracks, truth or self.truth)
        return match.by_step, tracks.step_means(nees_of(match.offsets, self.covariances))

    def summary(self, drops: Mapping[str, int], truth: Points | None = None) -> Summary:
        ids, tracks = self.scenario.sensor_ids, self.tracks
        counts = np.bincount(np.array(self._active, dtype=int), minlength=len(ids))
        match = self.metric.match(tracks, truth or self.truth)
        nees = nees_of(match.offsets, self.covariances)
        exchanges = Counter(slot.target for slots in self.slots.values() for slot in slots)
        return Summary(
            len(self),
            *pooled(np.linalg.norm(match.offsets, axis=1), nees),
            nis=float(self._nis / self._degrees) if self._degrees else None,
            activations=dict(zip(ids, counts.tolist(), strict=True)),
            drops=dict(sorted(drops.items())),
            faults={ids[sensor]: fault for sensor, fault in sorted(self._faults.items())},
            exchanges=dict(exchanges) if self.slots else None,
            **self.metric.own_figures(tracks, match, nees),
        )
