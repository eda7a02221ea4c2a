"""Unlabelled targets: sorts scans into steps, and numbers the tracks that are confirmed."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import MAX_DETECTIONS, Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.activations import Owed, claimed
from sensorsel_ros.tracking.base import BaseTracker, step_for
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.readings import check_reading, stranger
from sensorsel_ros.tracking.unlabelled.detections import detections_of
from sensorsel_ros.tracking.unlabelled.frozen import FrozenDetectors
from sensorsel_ros.tracking.unlabelled.multi_bernoulli import LIKELY, MultiBernoulli
from sensorsel_ros.tracking.unlabelled.stamps import ScanStamps
from sensorsel_ros.tracking.unlabelled.tracks import FALSE, REAL, SHOWN

_TENTATIVE = 0.1  # A tentative track that is less likely is not sent to the selector.
_SUSPECT = 0.01  # the chance of being one sensor's false detection, at which others should look
_STANDING = "{} keeps detecting something at {} that other sensors do not; a mask would cover it"


class ScanTracker(BaseTracker):
    """Does for unlabelled targets what `Tracker` does for one.

    A step takes one scan from each awake sensor. One that comes late joins the next step.
    """

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        self._numbered = 0
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._filter, self._predicted = MultiBernoulli(self._scenario), step
        self._scans: dict[int, dict[int, list[Reading]]] = {}
        self._owed: Owed = ()
        self._fused: dict[int, int] = {}  # the stamp of each sensor's last scan
        self._stamps, self._frozen = ScanStamps(), FrozenDetectors()

    def add(self, reading: Reading) -> None:
        """Keep a reading if it is sound, and of its sensor's nearest scan in time."""
        sensor = self._receive(reading)
        with self.drops.counting(sensor):
            if sensor is None:
                raise stranger(reading)
            name = self.network.catalogue.ids[sensor]
            if reading.values:
                check_reading(self.network, reading)
            reading = self._stamps.stamped(self.network, reading)
            oldest = self.step - self._scenario.fusion.lag + 1
            step = max(step_for(self._scenario, reading, self.step, oldest=oldest), self.step + 1)
            if reading.stamp <= self._fused.get(sensor, -1):
                raise RejectedError("late", f"a scan of {name} is no newer than its last")
            scans, time = self._scans.setdefault(step, {}), step * self._period
            kept = scans[sensor][0].stamp if sensor in scans else None
            if kept is None or abs(reading.stamp - time) < abs(kept - time):
                scans[sensor] = []
            elif reading.stamp != kept:
                return
            if len(scans[sensor]) >= MAX_DETECTIONS:
                raise RejectedError(
                    "too_many_readings", f"a scan of {name} has over {MAX_DETECTIONS}"
                )
            scans[sensor].append(reading)

    def next_is_complete(self) -> bool:
        """Tell whether every awake sensor has given its best scan for the next step."""
        step = self.step + 1
        scans, awake = self._scans.get(step, {}), self._awaited()
        if not self._stamps.spread.isdisjoint(awake):  # More of a scan may yet come.
            return False
        return bool(awake) and all(
            s in scans and scans[s][0].stamp >= step * self._period for s in awake
        )

    def _close(self) -> Estimate:
        self.step += 1
        scans, active = self._scans.get(self.step, {}), self._commands.at(self.step)
        stamp = self.step * self._period
        self._scans = {step: own for step, own in self._scans.items() if step > self.step}
        self._forget_old_commands()
        patience = max(self._scenario.fusion.lag, 1)
        awake, _, self._owed = claimed(self._owed, self.step, active, scans, patience)
        self._count_arrivals(self.step, scans.keys(), awake)
        self._filter.predict((self.step - self._predicted) * self._period)
        self._predicted = self.step
        nis, readings = sum((self._fuse(scans[sensor]) for sensor in awake), np.zeros(2))
        self._filter.drop_doubles(self._scenario.motion.dt)
        degrees = round(readings * self.network.motion.dims)
        return replace(
            self._extract(stamp),
            heard=tuple(awake),
            missed=tuple(sensor for sensor in active or () if sensor not in awake),
            stuck=tuple(sorted(self._frozen.stuck)),
            nis=float(nis) * bool(degrees),
            degrees=degrees,
        )

    def _fuse(self, readings: list[Reading]) -> tuple[float, float]:
        """Take in one sensor's scan. Returns its NIS, and the readings in that."""
        (sensor, stamp), network = readings[0][:2], self.network
        name, self._fused[sensor] = network.catalogue.ids[sensor], stamp
        with self.drops.counting(sensor):
            network = network.updated(pose) if (pose := readings[0].pose) else network
        unique = {one.values: one for one in readings if one.values}  # It may be sent twice.
        scan = detections_of(network, list(unique.values()))
        if self._frozen.is_stale(sensor, self.step, scan):
            for _ in unique:
                self.drops.add("repeated", f"{name} keeps sending the same scan", sensor)
            return 0.0, 0.0
        scan = scan.part(~network.is_masked(sensor, scan.points))
        age = (self.step * self._period - stamp) / NANOSECONDS
        fit = self._filter.update(network, sensor, scan, age)
        for point in fit.standing.round(1).tolist():
            self.drops.add("standing", _STANDING.format(name, point), sensor)
        return fit.nis, fit.claimed

    def _extract(self, stamp: int) -> Estimate:
        """Report the likely tracks, numbering new ones, and pass on the tentative."""
        tracks = self._filter.tracks
        chances = tracks.existence * (self._filter.inside() > LIKELY)
        order = np.argsort(-chances, kind="stable")
        likely = order[chances[order] > LIKELY]
        if len(likely) > MAX_TARGETS:
            self.drops.add("too_many_targets", f"only the likeliest {MAX_TARGETS} are reported")
        shown = np.sort(likely[:MAX_TARGETS])
        for place in shown[tracks.numbers[shown] == 0]:
            tracks.numbers[place] = self._numbered = self._numbered + 1
        others = order[len(shown) : MAX_TARGETS]
        visible = tracks.chances[others, REAL, SHOWN].sum(axis=1)  # No look settles a hidden one.
        sent = np.append(shown, others[np.minimum(visible, chances[others]) > _TENTATIVE])
        is_suspect = tracks.chances[:, FALSE].sum(axis=1) > _SUSPECT
        means, covariances = tracks.moments()
        made = [
            TargetEstimate(
                Track(stamp, means[t], covariances[t]),
                distrusted=(int(tracks.founders[t]),) * bool(is_suspect[t]),
            )
            for t in sent.tolist()
        ]
        targets = dict(zip(map(str, tracks.numbers[shown]), made, strict=False))
        return Estimate(stamp, targets, tuple(made[len(shown) :]), tuple(chances[sent].tolist()))
