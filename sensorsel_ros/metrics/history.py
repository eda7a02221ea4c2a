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
    """The awake sensors of each of T steps, and R estimates: one for each target and step.

    A single target takes about a hundred bytes a step. Errors are against a given truth, or else
    against the one that was known while the steps ran. They are NaN where there is none.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.metric = metric_for(scenario)
        self._position = np.array(scenario.motion.position)  # its indices in the state
        self._steps = array("q")  # their numbers
        self._active = array("i")  # the awake sensors of all steps, concatenated
        self._active_ends = array("q")  # where each step's sensors end in that
        self._tracks = PointLog(len(self._position))
        self._truth = PointLog(len(self._position))
        self._covariances = array("d")  # of the positions, flattened
        self._yaws = array("d")  # only if there are robots
        self._nis = 0.0  # summed over the steps
        self._degrees = 0  # its degrees of freedom
        self._faults: dict[int, str] = {}  # by sensor
        self.slots: dict[int, Slots] = {}  # by a step's index, if its command had links

    def __len__(self) -> int:
        return len(self._steps)

    def add(
        self,
        estimate: Estimate,
        active: tuple[int, ...],
        truth: Mapping[str, Array] | None = None,
        slots: Slots | None = None,
    ) -> None:
        """Append a step: its estimate, its awake sensors, and any true positions and slots."""
        if slots is not None:
            self.slots[len(self)] = slots
        self._steps.append(estimate.stamp // self.scenario.motion.period)
        self._active.extend(active)
        self._active_ends.append(len(self._active))
        self._nis += estimate.nis
        self._degrees += estimate.degrees
        tracks = [reported(self.scenario, target.track) for target in estimate.targets.values()]
        size = self.scenario.motion.size
        position = self._position
        means = np.reshape([track.mean[:size] for track in tracks], (-1, size))
        covariances = np.reshape(
            [track.covariance[:size, :size] for track in tracks], (-1, size, size)
        )
        self._tracks.add(dict(zip(estimate.targets, means.take(position, 1), strict=True)))
        self._covariances.frombytes(covariances.take(position, 1).take(position, 2).tobytes())
        if self.scenario.robots:
            self._yaws.extend(track.yaw(self.scenario.motion) for track in tracks)
        self._faults.update(estimate.faults)
        self._truth.add(truth)

    @property
    def stamps(self) -> Array:
        """The steps' times in nanoseconds, (T,)."""
        return np.array(self._steps, dtype=np.int64) * self.scenario.motion.period

    def active(self) -> Iterator[list[int]]:
        """Yield the sensors commanded in each step."""
        for start, end in zip([0, *self._active_ends], self._active_ends, strict=False):
            yield self._active[start:end].tolist()

    @property
    def tracks(self) -> Points:
        return self._tracks.points()

    @property
    def truth(self) -> Points:
        return self._truth.points()

    @property
    def positions(self) -> Array:
        """The estimated positions, (R, dims)."""
        return self.tracks.positions

    @property
    def covariances(self) -> Array:
        """The covariances of those positions, (R, dims, dims)."""
        dims = len(self._position)
        return np.array(self._covariances).reshape(-1, dims, dims)

    @property
    def yaws(self) -> Array:
        """The headings in radians, (R, 1), or NaN where unknown. Without robots, (R, 0)."""
        columns = 1 if self.scenario.robots else 0
        return np.reshape(self._yaws, (len(self.covariances), columns))

    def offsets(self, truth: Points | None = None) -> Array:
        """Return each estimated position minus the true one, (R, dims)."""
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
        """Return the run's metrics. `drops` counts the dropped readings by cause."""
        ids = self.scenario.sensor_ids
        tracks = self.tracks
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
            **self.metric.summary_fields(tracks, match, nees),
        )
