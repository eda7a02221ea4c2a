"""The library's `Selector`: the selector node's planning, for a loop that the caller runs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sensorsel_ros.api.arguments import ScenarioLike, as_scenario, checked_step
from sensorsel_ros.api.values import Command, Estimate, Track
from sensorsel_ros.common.arrays import Array, covariance_fault, symmetric
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.filtering.track import Track as FilterTrack
from sensorsel_ros.model import events
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.selector.selector import Selector as RecedingHorizon
from sensorsel_ros.selector.selector import check_plannable
from sensorsel_ros.tracking.channel import links_of
from sensorsel_ros.tracking.estimate import SINGLE, TargetEstimate
from sensorsel_ros.tracking.estimate import Estimate as FusedStep
from sensorsel_ros.tracking.from_python import as_array, as_covariance, stamp_of, target_name
from sensorsel_ros.tracking.readings import MAX_READING


class Selector:
    """Plans which sensors to wake. Call `plan` before each step, and `observe` after it.

    It keeps the scenario's counts, budgets and batteries over all its commands, as the selector
    node does. Raises InfeasibleError if those limits clash.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        self._scenario = as_scenario(scenario)
        check_plannable(self._scenario)
        self._planner = RecedingHorizon(self._scenario)
        self._last_step: int | None = None
        self._last_command: Command | None = None

    @property
    def silent(self) -> tuple[str, ...]:
        """The sensors that have stopped answering. Plans avoid them, and try them now and then."""
        return self._ids(self._planner.health.silent)

    def plan(self, time: float) -> Command:
        """Return the command for the step at a time in seconds, and book its energy as spent.

        A second call in one step repeats the command. Steps without a call are taken to have
        followed the last command's `schedule`.
        """
        step = checked_step(self._scenario.motion, stamp_of(time), self._last_step, "Selector")
        if self._last_command and step == self._last_step:
            return replace(self._last_command, time=float(time))
        plan = self._planner.plan(step)
        schedule = tuple(self._ids(sensors) for sensors in plan.active)
        link_schedule = self._link_schedule(plan)
        self._last_step = step
        self._last_command = Command(
            time=float(time),
            sensors=schedule[0],
            warming=self._ids(plan.warming[0]) if plan.warming else (),
            schedule=schedule,
            expected_error=self._planner.expected_error,
            links=link_schedule[0] if link_schedule else (),
            emissions=self._emissions(plan),
            link_schedule=link_schedule,
        )
        return self._last_command

    def observe(self, estimate: Estimate) -> None:
        """Plan from this estimate from now on. It is a `Tracker`'s, or one made from your own."""
        if not isinstance(estimate, Estimate) or not isinstance(estimate.tracks, Mapping):
            raise InputError("give observe an Estimate(time, {name: Track(position, covariance)})")
        state = estimate._state
        layout = (self._scenario.sensor_ids, self._scenario.motion.size)
        if state and (state.sensor_ids, state.state_size) == layout:  # The full state is usable.
            self._planner.observe(state.fused)
        elif fused := _from_other_tracker(self._scenario, estimate):
            self._planner.observe(fused)

    def _link_schedule(self, plan: events.Command) -> tuple[tuple[tuple[str, str], ...], ...]:
        """Return each step's (sensor id, target) pairs. A lone target's links are its sensors."""
        scenario = self._scenario
        ids = scenario.sensor_ids
        if scenario.selection.links and scenario.targets is None:
            return tuple(tuple((ids[sensor], SINGLE) for sensor in step) for step in plan.active)
        schedule = []
        for awake, slots in zip(plan.active, plan.slots, strict=False):  # It may have no slots.
            links = links_of(scenario.catalogue, awake, slots)
            schedule.append(tuple((ids[sensor], target) for sensor, target in links))
        return tuple(schedule)

    def _emissions(self, plan: events.Command) -> tuple[str, ...]:
        """Return the targets that are to broadcast in a plan's first step."""
        scenario = self._scenario
        if scenario.selection.links and scenario.targets is None:
            has_listener = scenario.catalogue.listens[list(plan.active[0])].any()
            return (SINGLE,) if has_listener else ()
        slots = plan.slots_at(plan.first) or ()
        return tuple(slot.target for slot in slots if slot.sensor == events.EMISSION)

    def _ids(self, sensors: Iterable[int]) -> tuple[str, ...]:
        return tuple(self._scenario.sensor_ids[sensor] for sensor in sensors)


def _from_other_tracker(scenario: Scenario, estimate: Estimate) -> FusedStep | None:
    """Return another tracker's estimate as the planner takes it.

    Returns None if the scenario has one target and the estimate has no track yet.
    """
    stamp = stamp_of(estimate.time)
    labels = [str(label) for label in estimate.tracks]
    if scenario.targets is None and len(labels) > 1:
        raise InputError(
            f"the estimate has several tracks ({listing(labels, 5)}), and the scenario one target; "
            "list them under targets"
        )
    if len(labels) > MAX_TARGETS:
        raise InputError(f"the estimate has {len(labels)} tracks; give at most {MAX_TARGETS}")
    if scenario.targets is None and not labels:
        return None

    is_unlabelled = scenario.targets is not None and scenario.targets.is_unlabelled
    targets = {}
    for label, track in zip(labels, estimate.tracks.values(), strict=True):
        name = label if is_unlabelled else target_name(scenario, label)
        subject = f"the track '{label[:80]}'" if label else "the track"
        state = _full_state(scenario, track, stamp, subject)
        targets[name] = TargetEstimate(state, lost=track.lost)
    return FusedStep(stamp, targets)


def _full_state(scenario: Scenario, track: Track, stamp: int, subject: str) -> FilterTrack:
    """Return a Gaussian over the motion model's states. The prior fills in what the track lacks.

    `subject` names the track in error messages.
    """
    if not isinstance(track, Track):
        raise InputError(
            f"{subject} is a {type(track).__name__}; give a Track(position, covariance)"
        )
    mean = scenario.prior_mean.copy()
    covariance = np.diag(np.diag(scenario.prior_covariance))

    position = list(scenario.motion.position)
    mean[position] = _checked_vector(track.position, len(position), f"the position of {subject}")
    covariance[np.ix_(position, position)] = _checked_covariance(
        track.covariance, len(position), f"the covariance of {subject}"
    )

    velocity = list(scenario.motion.velocity)
    if velocity and track.velocity is not None:
        mean[velocity] = _checked_vector(
            track.velocity, len(velocity), f"the velocity of {subject}"
        )
    if velocity and track.velocity_covariance is not None:
        covariance[np.ix_(velocity, velocity)] = _checked_covariance(
            track.velocity_covariance, len(velocity), f"the velocity's covariance of {subject}"
        )
    return FilterTrack(stamp, mean, covariance)


def _checked_vector(value: Any, size: int, subject: str) -> Array:
    vector = as_array(value, subject).ravel()
    if len(vector) != size:
        raise InputError(f"{subject} has {len(vector)} values; give {size}, as motion.dims says")
    if not (np.abs(vector) <= MAX_READING).all():
        raise InputError(f"{subject} is not finite, or is absurd")
    return vector


def _checked_covariance(value: Any, size: int, subject: str) -> Array:
    matrix = as_covariance(value, size, subject)
    if fault := covariance_fault(matrix, definite=False):
        raise InputError(f"{subject} {fault}")
    return symmetric(matrix)
