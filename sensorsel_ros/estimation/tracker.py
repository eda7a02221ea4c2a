"""The tracker: checks readings, sorts them into steps, fuses them and finds a lost target."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.estimation.fusion import Fused, fuse
from sensorsel_ros.estimation.track import Estimate, Track, predicted_or_prior, prior_track
from sensorsel_ros.model.arrays import covariance_fault
from sensorsel_ros.model.drops import Drops
from sensorsel_ros.model.errors import RejectedError
from sensorsel_ros.model.events import Command, Commands, Reading, Report
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import MAX_HORIZON

MAX_READING = 1e12
MAX_CATCH_UP = 200
"""A longer gap, in steps, is crossed in one prediction with no estimates on the way."""


@dataclass(frozen=True, eq=False)
class _Record:
    """A closed step, with all that is needed to redo the next one."""

    network: Network
    fused: Fused
    verdicts: tuple[Fused, ...] = ()  # the last few steps that had readings
    quiet: int = 0  # steps since a reading was fused
    restarted: bool = False


class Tracker:
    """Turns readings that arrive in any order into one estimate per step.

    The prior is the estimate one step before the first reading; until that comes, it coasts.
    With `run`, whose caller knows the steps, it is the estimate before the first step.
    """

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        self.network = scenario.network
        self.drops = drops or Drops()
        self.recoveries = 0
        self._scenario = scenario
        self._period = scenario.motion.period
        self._ahead = max(scenario.fusion.lag, 3) + round(scenario.fusion.wait / scenario.motion.dt)
        self.restart(step)

    def restart(self, step: int) -> None:
        """Forget the track and go back to the prior."""
        self.step = step
        self._anchored = False
        self._commands = Commands()
        self._records = deque([self._prior(step)], maxlen=self._scenario.fusion.lag + 1)
        self._readings: dict[int, dict[int, Reading]] = {}
        self._redo_from: int | None = None
        self._heard: set[int] = set()

    @property
    def track(self) -> Track:
        """The track at the last closed step."""
        return self._records[-1].fused.track

    def command(self, command: Command) -> None:
        """Note which sensors are awake. Where no command covers a step, all are."""
        if command.first > self.step + self._ahead + MAX_HORIZON:
            self.drops.add("future_stamp", "an activation is stamped far ahead of the clock")
            return
        for step in range(self.step - len(self._records) + 2, self.step + 1):
            if command.at(step) not in (None, self._commands.at(step)):
                self._redo(step)
        self._commands.add(command)

    def report(self, report: Report) -> None:
        """Take a new covariance or pose into account from the next step on."""
        with self.drops.counting():
            self.network = self.network.updated(report)

    def add(self, reading: Reading) -> None:
        """Keep a reading for its step if it is sound and the nearest in time from its sensor."""
        try:
            check_reading(self.network, reading)
            step = self._step_for(reading)
        except RejectedError as error:
            self.drops.add(error.cause, str(error))
            return
        readings = self._readings.setdefault(step, {})
        if other := readings.get(reading.sensor):
            if other.stamp == reading.stamp:
                self.drops.add("duplicate", f"{self._name(reading.sensor)} sent a reading twice")
                return
            time = step * self._period
            if (abs(other.stamp - time), other.stamp) < (abs(reading.stamp - time), reading.stamp):
                return
        readings[reading.sensor] = reading
        active = self._commands.at(step)
        if step <= self.step and (active is None or reading.sensor in active):
            self._redo(step)

    def next_is_complete(self) -> bool:
        """Tell whether every awake sensor has given its best reading for the next step."""
        step = self.step + 1
        readings, active = self._readings.get(step, {}), self._commands.at(step)
        awake = range(len(self.network.catalogue)) if active is None else active
        if not 0 < len(awake) <= len(readings):
            return False
        return all(s in readings and readings[s].stamp >= step * self._period for s in awake)

    def advance(self, step: int) -> Iterator[Estimate]:
        """Close every step up to this one, and yield an estimate for each."""
        if step - self.step > MAX_CATCH_UP:
            self._skip_to(step - 1)
        while self.step < step:
            yield self._close()

    def run(
        self, command: Command, reports: Iterable[Report], readings: Iterable[Reading]
    ) -> Estimate:
        """Do the command's first step, given all that was sent in it."""
        if not self._anchored or command.first <= self.step:
            self.restart(command.first - 1)
            self._anchored = True
        elif command.first > self.step + 1:
            self._skip_to(command.first - 1)
        self.command(command)
        for report in reports:
            self.report(report)
        for reading in readings:
            self.add(reading)
        return self._close()

    def _skip_to(self, step: int) -> None:
        """Cross a gap in one prediction."""
        record = _Record(self.network, Fused(self._predict(self.track, step)))
        self._records.clear()
        self._records.append(record)
        self.step, self._redo_from = step, None

    def _name(self, sensor: int) -> str:
        return self.network.catalogue.ids[sensor]

    def _redo(self, step: int) -> None:
        self._redo_from = step if self._redo_from is None else min(step, self._redo_from)

    def _prior(self, step: int) -> _Record:
        return _Record(self.network, Fused(prior_track(self._scenario, step * self._period)))

    def _predict(self, track: Track, step: int) -> Track:
        return predicted_or_prior(self._scenario, track, step * self._period)

    def _step_for(self, reading: Reading) -> int:
        step = self.network.motion.step_of(reading.stamp)
        if self.step - len(self._records) + 1 < step <= self.step + self._ahead:
            return step
        name = self._name(reading.sensor)
        seconds = abs(reading.stamp - self.step * self._period) / NANOSECONDS
        if reading.stamp == 0:
            raise RejectedError("zero_stamp", f"a reading of {name} has a zero stamp")
        cause, side = ("late", "behind") if step <= self.step else ("future_stamp", "ahead of")
        raise RejectedError(
            cause,
            f"a reading of {name} is {seconds:.3g} s {side} the track; "
            "check the clocks, use_sim_time and fusion.lag",
        )

    def _close(self) -> Estimate:
        self.step += 1
        first, self._redo_from = self._redo_from, None
        redone = [self._records.pop() for _ in range(0 if first is None else self.step - first)]
        for step, old in enumerate(reversed(redone), self.step - len(redone)):
            self._append(step, old.network, old)
        self._append(self.step, self.network, None)
        oldest = self.step - len(self._records) + 2
        for step in [step for step in self._readings if step < oldest]:
            del self._readings[step]
        self._commands.keep(oldest, self.step + self._ahead + 2 * MAX_HORIZON)
        record, heard, self._heard = self._records[-1], self._heard, set()
        return Estimate(
            track=record.fused.track,
            heard=tuple(sorted(heard)),
            missed=self._missed(record.fused),
            lost=record.quiet >= self._scenario.fusion.lost_after,
            nis=record.fused.nis,
            degrees=record.fused.degrees,
        )

    def _append(self, step: int, network: Network, old: _Record | None) -> None:
        """Fuse a step, for the first time or again, and count what is new about it."""
        arrived, active = self._readings.get(step, {}), self._commands.at(step)
        awake = sorted(arrived if active is None else arrived.keys() & active)
        readings = [arrived[sensor] for sensor in awake]
        if old is None:
            for sensor in arrived.keys() - awake:
                self.drops.add("inactive", f"{self._name(sensor)} reported while asleep")
        if readings and not self._anchored:
            self._anchored = True
            self._records[-1] = self._prior(step - 1)
        record = self._fuse(self._records[-1], step, network, readings)
        self._records.append(record)
        known = old.fused if old else Fused(record.fused.track)
        self._heard.update(set(record.fused.accepted) - set(known.accepted))
        for sensor in set(record.fused.gated) - set(known.gated):
            self.drops.add("outlier", f"a reading of {self._name(sensor)} failed the gate")
        self.recoveries += record.restarted and not (old and old.restarted)

    def _fuse(self, last: _Record, step: int, network: Network, readings: list[Reading]) -> _Record:
        settings = self._scenario.fusion
        track = self._predict(last.fused.track, step)
        fused = fuse(network, track, readings, settings.gate)
        verdicts = (*last.verdicts, fused)[-settings.lost_after :] if readings else last.verdicts
        restarted = bool(fused.gated) and _is_lost(verdicts, settings.lost_after)
        if restarted:
            fused, verdicts = self._reacquire(network, track, readings, fused), ()
        return _Record(network, fused, verdicts, 0 if fused.accepted else last.quiet + 1, restarted)

    def _reacquire(
        self, network: Network, track: Track, readings: list[Reading], best: Fused
    ) -> Fused:
        """Widen the track until as many readings fit as can, then start afresh from them."""
        size = network.motion.size
        variances = np.diag(track.covariance)[:size]
        for factor in 100.0 ** np.arange(1, 8):
            wide = Track(track.stamp, track.mean[:size], np.diag(factor * variances))
            fused = fuse(network, wide, readings, self._scenario.fusion.gate)
            if len(fused.gated) < len(best.gated):
                best = fused
            if not best.gated:
                break
        return best

    def _missed(self, fused: Fused) -> tuple[int, ...]:
        absent = np.array(sorted(set(self._commands.at(self.step) or ()) - set(fused.accepted)))
        if not absent.size:
            return ()
        seen = self.network.observe(fused.track.mean[: self.network.motion.size], absent)
        return tuple(absent[seen.in_range].tolist())


def _is_lost(verdicts: tuple[Fused, ...], steps: int) -> bool:
    """Half of the recent readings were gated, and one broken sensor cannot explain it."""
    gated = [sensor for verdict in verdicts for sensor in verdict.gated]
    accepted = sum(len(verdict.accepted) for verdict in verdicts)
    many_disagree = len(set(gated)) > 1 or not accepted
    return len(verdicts) >= steps and len(gated) >= accepted and many_disagree


def check_reading(network: Network, reading: Reading) -> None:
    """Raise RejectedError unless a reading is fit to fuse."""
    sensors = network.catalogue.sensors
    if not 0 <= reading.sensor < len(sensors):
        raise RejectedError("unknown_id", f"there is no sensor number {reading.sensor}")
    sensor = sensors[reading.sensor]
    if len(reading.values) != sensor.size:
        raise RejectedError(
            "bad_value", f"{sensor.id} sent {len(reading.values)} values, not {sensor.size}"
        )
    for value in reading.values:
        if not abs(value) <= MAX_READING:
            raise RejectedError("bad_value", f"{sensor.id} sent the value {value:g}")
    # A position is a point of the scenario's frame; anything else is relative to the sensor.
    is_own_frame = sensor.kind != "position" and sensor.id in reading.frame
    if not is_own_frame and reading.frame != sensor.frame:
        network.check_frame(reading.frame, f"a reading of {sensor.id}")
    if reading.covariance is not None and (
        fault := covariance_fault(reading.covariance, definite=True)
    ):
        raise RejectedError("bad_covariance", f"the covariance in a reading of {sensor.id} {fault}")
