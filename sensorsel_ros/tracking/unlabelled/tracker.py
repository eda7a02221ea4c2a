"""The tracker of unlabelled targets: sorts scans into steps, fuses them, and reports the tracks."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import MAX_DETECTIONS, Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.activations import OpenActivations, match_activations
from sensorsel_ros.tracking.base import BaseTracker, step_for
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.readings import check_reading, unknown_sensor_error
from sensorsel_ros.tracking.unlabelled.detections import detections_of
from sensorsel_ros.tracking.unlabelled.frozen import FrozenDetectors
from sensorsel_ros.tracking.unlabelled.multi_bernoulli import CONFIRMATION_THRESHOLD, MultiBernoulli
from sensorsel_ros.tracking.unlabelled.stamps import ScanStamps
from sensorsel_ros.tracking.unlabelled.tracks import FALSE_TARGET, REAL, VISIBLE

_MIN_TENTATIVE = 0.1  # A tentative track that is less likely is not sent to the selector.
_SUSPICION = 0.01  # the probability of a false target, from which other sensors should look at it


class ScanTracker(BaseTracker):
    """Does for unlabelled targets what `Tracker` does for one.

    A step takes one scan from each awake sensor. One that comes late joins the next step.
    """

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        self._last_number = 0  # given to a track; a restart does not reuse them
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._filter = MultiBernoulli(self._scenario)
        self._filter_step = step  # that the filter has been predicted to
        self._scans: dict[int, dict[int, list[Reading]]] = {}  # by step and by sensor
        self._owed: OpenActivations = ()
        self._last_fused: dict[int, int] = {}  # the stamp of each sensor's last scan
        self._stamps = ScanStamps()
        self._frozen = FrozenDetectors()

    def add(self, reading: Reading) -> None:
        """Keep a reading if it is valid, and of its sensor's scan that is nearest to the step."""
        sensor = self._receive(reading)
        with self.drops.counting(sensor):
            if sensor is None:
                raise unknown_sensor_error(reading)
            name = self.network.catalogue.ids[sensor]
            if reading.values:  # An empty scan has none.
                check_reading(self.network, reading)
            reading = self._stamps.stamped(self.network, reading)
            oldest = self.step - self._scenario.fusion.lag + 1
            step = max(step_for(self._scenario, reading, self.step, oldest=oldest), self.step + 1)
            if reading.stamp <= self._last_fused.get(sensor, -1):
                raise RejectedError("late", f"a scan of {name} is no newer than its last")

            scans = self._scans.setdefault(step, {})
            step_stamp = step * self._period
            kept_stamp = scans[sensor][0].stamp if sensor in scans else None
            if kept_stamp is None or abs(reading.stamp - step_stamp) < abs(kept_stamp - step_stamp):
                scans[sensor] = []
            elif reading.stamp != kept_stamp:
                return
            if len(scans[sensor]) >= MAX_DETECTIONS:
                raise RejectedError(
                    "too_many_readings", f"a scan of {name} has over {MAX_DETECTIONS}"
                )
            scans[sensor].append(reading)

    def next_is_complete(self) -> bool:
        """Tell whether every awake sensor has sent a scan from the next step's time or later."""
        awake = self._awaited()
        if not awake or not self._stamps.spread.isdisjoint(awake):  # More of a scan may yet come.
            return False
        step = self.step + 1
        scans = self._scans.get(step, {})
        return all(
            sensor in scans and scans[sensor][0].stamp >= step * self._period for sensor in awake
        )

    def _close(self) -> Estimate:
        self.step += 1
        scans = self._scans.get(self.step, {})
        self._scans = {step: later for step, later in self._scans.items() if step > self.step}
        commanded = self._commands.at(self.step)
        self._forget_old_commands()
        patience = max(self._scenario.fusion.lag, 1)  # steps
        heard, _, self._owed = match_activations(self._owed, self.step, commanded, scans, patience)
        self._count_arrivals(self.step, scans.keys(), heard)

        self._filter.predict((self.step - self._filter_step) * self._period)
        self._filter_step = self.step
        nis = 0.0
        associated = 0.0
        for sensor in heard:
            scan_nis, scan_associated = self._fuse(scans[sensor])
            nis += scan_nis
            associated += scan_associated
        self._filter.drop_duplicates(self._scenario.motion.dt)

        degrees = round(associated * self.network.motion.dims)
        return replace(
            self._extract(self.step * self._period),
            heard=tuple(heard),
            missed=tuple(sensor for sensor in commanded or () if sensor not in heard),
            stuck=tuple(sorted(self._frozen.stuck)),
            nis=nis if degrees else 0.0,
            degrees=degrees,
        )

    def _fuse(self, readings: list[Reading]) -> tuple[float, float]:
        """Fuse one sensor's scan. Returns its NIS, and the expected number of readings in that."""
        first = readings[0]
        sensor = first.sensor
        name = self.network.catalogue.ids[sensor]
        self._last_fused[sensor] = first.stamp
        network = self.network
        if first.pose:
            with self.drops.counting(sensor):
                network = network.updated(first.pose)

        # A scan may be sent twice.
        unique = {reading.values: reading for reading in readings if reading.values}
        scan = detections_of(network, list(unique.values()))
        if self._frozen.is_stale(sensor, self.step, scan):
            for _ in unique:
                self.drops.add("repeated", f"{name} keeps sending the same scan", sensor)
            return 0.0, 0.0
        scan = scan.part(~network.is_masked(sensor, scan.points))
        age = (self.step * self._period - first.stamp) / NANOSECONDS
        fit = self._filter.update(network, sensor, scan, age)
        for point in fit.false_points.round(1).tolist():
            warning = (
                f"{name} keeps detecting something at {point} that other sensors do not; "
                "a mask would cover it"
            )
            self.drops.add("standing", warning, sensor)
        return fit.nis, fit.associated

    def _extract(self, stamp: int) -> Estimate:
        """Return the confirmed tracks under their numbers, and the tentative ones."""
        tracks = self._filter.tracks
        is_inside = self._filter.inside() > CONFIRMATION_THRESHOLD
        existence = np.where(is_inside, tracks.existence, 0.0)
        confirmed, tentative = self._tracks_to_report(existence)
        for index in confirmed[tracks.numbers[confirmed] == 0]:
            self._last_number += 1
            tracks.numbers[index] = self._last_number

        reported = np.append(confirmed, tentative)
        is_suspect = tracks.probabilities[:, FALSE_TARGET].sum(axis=1) > _SUSPICION
        means, covariances = tracks.moments()
        estimates = []
        for index in reported.tolist():
            distrusted = (int(tracks.birth_sensors[index]),) if is_suspect[index] else ()
            track = Track(stamp, means[index], covariances[index])
            estimates.append(TargetEstimate(track, distrusted=distrusted))
        names = map(str, tracks.numbers[confirmed])
        return Estimate(
            stamp,
            targets=dict(zip(names, estimates[: len(confirmed)], strict=True)),
            tentative=tuple(estimates[len(confirmed) :]),
            existence=tuple(existence[reported].tolist()),
        )

    def _tracks_to_report(self, existence: Array) -> tuple[Array, Array]:
        """Return the indices of the confirmed tracks, oldest first, and of the tentative ones."""
        likeliest_first = np.argsort(-existence, kind="stable")
        confirmed = likeliest_first[existence[likeliest_first] > CONFIRMATION_THRESHOLD]
        if len(confirmed) > MAX_TARGETS:
            self.drops.add("too_many_targets", f"only the likeliest {MAX_TARGETS} are reported")
        confirmed = np.sort(confirmed[:MAX_TARGETS])

        unconfirmed = likeliest_first[len(confirmed) : MAX_TARGETS]
        # Looking at a hidden target would settle nothing, so only the visible part counts.
        visible = self._filter.tracks.probabilities[unconfirmed, REAL, VISIBLE].sum(axis=1)
        is_tentative = np.minimum(visible, existence[unconfirmed]) > _MIN_TENTATIVE
        return confirmed, unconfirmed[is_tentative]
