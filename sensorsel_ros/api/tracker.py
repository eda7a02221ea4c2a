"""The library's `Tracker`: the fusion node's filter, for a loop that the caller runs."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from math import remainder, tau
from typing import Any

import numpy as np

from sensorsel_ros.api.arguments import ScenarioLike, as_scenario, checked_step
from sensorsel_ros.api.values import Command, Estimate, Track, TrackerState
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.filtering.track import reported
from sensorsel_ros.fitting.words import described
from sensorsel_ros.model import events
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.base import steps_ahead
from sensorsel_ros.tracking.estimate import Estimate as FusedStep
from sensorsel_ros.tracking.estimate import TargetEstimate
from sensorsel_ros.tracking.from_python import (
    odometry_of,
    readings_of,
    sensor_index,
    stamp_of,
    target_name,
)
from sensorsel_ros.tracking.trackers import tracker_for

_LOG = logging.getLogger(__name__)
_Input = events.Reading | events.OdometryReading


class Tracker:
    """Fuses readings into tracks. `add` a step's readings, and then call `step`.

    It gates outliers, fuses late readings, names faulty sensors and learns biases, as the fusion
    node does. The scenario's prior is taken for the estimate one step before the first.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        self._scenario = as_scenario(scenario)
        self._warned_causes: set[str] = set()
        self._drops = Drops(self._warn_once)
        self._filter = tracker_for(self._scenario, self._drops)
        self._added: list[_Input] = []  # since the last call of `step`
        self._waiting = defaultdict[int, list[_Input]](list)  # by their step
        self._last_fused: FusedStep | None = None

    @property
    def drops(self) -> dict[str, int]:
        """How many readings were not fused, by cause. The first of each cause is logged."""
        return dict(self._drops.counts)

    @property
    def learnt(self) -> list[str]:
        """A phrase for each bias or scale in the scenario that the readings have corrected."""
        return described(self._scenario.sensor_ids, self._filter.learnt)

    def add(
        self,
        time: float,
        sensor: str,
        value: Any,
        target: str = "",
        *,
        covariance: Any = None,
        score: Any = None,
    ) -> None:
        """Keep what a sensor measured at a time in seconds.

        `value` is a number, or an array of the sensor's values. For unlabelled targets it may be a
        whole scan, with a row for each detection or with none, and `score` is then the detector's
        confidence in each. `covariance` replaces the sensor's noise for this reading.

        A wrong id or shape raises InputError. A bad reading is dropped, and counted in `drops`.
        """
        self._added += readings_of(
            self._scenario, self._drops, time, sensor, value, target, covariance, score
        )

    def add_odometry(self, time: float, x: float, y: float, yaw: float, target: str = "") -> None:
        """Keep a robot's pose at a time in seconds, as its odometry counts it in any frame.

        Raises InputError unless the scenario gives that target `odometry`.
        """
        self._added.append(odometry_of(self._scenario, time, x, y, yaw, target))

    def step(self, time: float, command: Command | None = None) -> Estimate:
        """Fuse the readings up to a time in seconds, and return the tracks at that time.

        With a command, only its sensors count, and one that stays silent has missed the target.
        If it has links, only those count. It also stands for any steps that were skipped since the
        last call. Without a command, every reading counts.

        A second call within one step fuses nothing new. An earlier step raises InputError.
        """
        stamp = stamp_of(time)
        last_step = self._filter.step if self._last_fused else None
        step = checked_step(self._scenario.motion, stamp, last_step, "Tracker")
        activation = self._activation(step, command)
        if self._last_fused is None or step != last_step:
            self._last_fused = self._fuse_until(activation)
        return _public_estimate(self._scenario, self._last_fused, float(time), stamp)

    def _activation(self, step: int, command: Command | None) -> events.Command:
        """Return a command as the filter takes it: a schedule of sensor indices, one step long.

        The filter fuses all readings of a step that no schedule covers, so None is an empty one.
        """
        if command is None:
            return events.Command(step, active=())
        if not isinstance(command, Command):
            raise InputError(
                f"the command is a {type(command).__name__}; give a Command(time, sensors)"
            )
        slots = self._slots(command.links)
        linked_sensors = [slot.sensor for slot in slots]
        measuring = tuple(sorted({*self._indices(command.sensors), *linked_sensors}))
        warming_up = self._indices(command.warming)
        has_links = bool(self._scenario.targets and (slots or command.link_schedule))
        return events.Command(step, (measuring,), (warming_up,), (slots,) if has_links else ())

    def _slots(self, links: Any) -> events.Slots:
        scenario = self._scenario
        if any(isinstance(pair, str) or len(pair) != 2 for pair in links):
            raise InputError("a command's links are (sensor, target) pairs; give a list of those")
        if links and scenario.targets and scenario.targets.is_unlabelled:
            raise InputError("a command's links name targets, and the scenario's are unlabelled")
        slots = []
        for sensor, target in links:
            index = sensor_index(scenario, sensor)
            name = target_name(scenario, target) if target else target  # Empty is an open slot.
            slots.append(events.Slot(index, name))
        return tuple(slots)

    def _indices(self, names: Iterable[str]) -> tuple[int, ...]:
        if isinstance(names, str):
            raise InputError(f"a command's sensors are '{names[:80]}'; give a list of ids")
        return tuple(sorted({sensor_index(self._scenario, name) for name in names}))

    def _fuse_until(self, activation: events.Command) -> FusedStep:
        """Run the filter for a command's step, and first for the skipped ones that matter.

        Those have readings, or are so recent that a late one may still come for them.
        """
        step = activation.first
        first = self._filter.step + 1 if self._last_fused else self._first_step(step)
        self._file_added_by_step(first, step)
        with_readings = {earlier for earlier in self._waiting if earlier < step}
        recent = range(max(first, step - self._scenario.fusion.lag), step + 1)
        for due in sorted(with_readings.union(recent)):
            inputs = self._waiting.pop(due, [])
            readings = [event for event in inputs if isinstance(event, events.Reading)]
            poses = sorted(event for event in inputs if isinstance(event, events.OdometryReading))
            fused = self._filter.run(replace(activation, first=due), poses, readings)
        return fused

    def _first_step(self, requested_step: int) -> int:
        """Return the step at which the track starts, when the first call asks for a later one.

        It goes back through the readings, but not across a silence in which a target would be
        forgotten. So one stray stamp cannot date the prior.
        """
        steps = {self._scenario.motion.step_of(reading.stamp) for reading in self._added}
        longest_silence = self._scenario.fusion.forget_after  # in steps
        first = requested_step
        for step in sorted(steps, reverse=True):
            if 0 < first - step <= longest_silence:
                first = step
        return first

    def _file_added_by_step(self, first: int, last: int) -> None:
        """File each new reading under the step, from `first` on, that will give it to the filter.

        The filter fuses a late reading at its own time, or drops it. One from far beyond `last`
        shows a wrong clock, and goes to the filter now to be dropped too. But before the first
        step a caller may have added a whole log, which waits.
        """
        latest = last + steps_ahead(self._scenario)  # about `fusion.lag`, as in the node
        for reading in self._added:
            step = max(self._scenario.motion.step_of(reading.stamp), first)
            if self._last_fused and step > latest:
                step = last
            self._waiting[step].append(reading)
        self._added = []

    def _warn_once(self, cause: str, detail: str) -> None:
        if cause not in self._warned_causes:
            self._warned_causes.add(cause)
            _LOG.warning("%s (%s)", detail, cause)


def _public_estimate(scenario: Scenario, fused: FusedStep, time: float, stamp: int) -> Estimate:
    """Return a step's result in ids and arrays, at the caller's time within that step."""
    tracks = {
        name: _public_track(scenario, target, stamp) for name, target in fused.targets.items()
    }
    faults = {scenario.sensor_ids[sensor]: fault for sensor, fault in fused.faults}
    estimate = Estimate(time, tracks, faults)
    state = TrackerState(fused, scenario.sensor_ids, scenario.motion.size)
    object.__setattr__(estimate, "_state", state)  # for `Selector.observe`
    return estimate


def _public_track(scenario: Scenario, target: TargetEstimate, stamp: int) -> Track:
    """Return a target's track, moved from its step's time to a stamp less than a step away.

    Steps fall on multiples of dt, and a caller's times need not. The move is x' = F x and
    P' = F P F^T, with F over that interval. No process noise is added, as the move is backwards, or
    at most an eighth of a step forwards.
    """
    motion = scenario.motion
    track = reported(scenario, target.track)  # widened by the errors that no reading can show
    mean = track.mean[: motion.size]  # The sensors' drift states follow the target's.
    covariance = track.covariance[: motion.size, : motion.size]
    is_continuous = motion.intensity is not None  # A `linear` model has an F for whole steps only.
    if stamp != track.stamp and is_continuous:
        transition = motion.transitions(np.array((stamp - track.stamp) / NANOSECONDS))
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T

    yaw = None
    yaw_variance = None
    if heading := track.heading(motion):
        step_yaw, jacobian = heading
        turned = track.drive.turn * (stamp - track.stamp) / motion.period
        yaw = remainder(step_yaw + turned, tau)
        yaw_variance = float(jacobian @ track.covariance @ jacobian)

    position = list(motion.position)
    velocity = list(motion.velocity)
    return Track(
        position=mean[position],
        covariance=covariance[np.ix_(position, position)],
        velocity=mean[velocity] if velocity else None,
        velocity_covariance=covariance[np.ix_(velocity, velocity)] if velocity else None,
        lost=target.lost,
        yaw=yaw,
        yaw_variance=yaw_variance,
    )
