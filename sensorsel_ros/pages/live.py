"""What the live page shows, made from the nodes' latest messages when a browser asks."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.common.numbers import duration
from sensorsel_ros.filtering.track import reported
from sensorsel_ros.messages.reading_status import ReadingStatus
from sensorsel_ros.model.events import Command, Slots
from sensorsel_ros.pages.page import head
from sensorsel_ros.pages.site import (
    MAP_SCRIPT,
    as_lists,
    ellipses,
    map_element,
    plane,
    read_script,
    site_data,
)
from sensorsel_ros.pages.troubles import SENSOR_TROUBLES, describe_problems
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.channel import links_of
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

_SILENT_SECONDS = 4.0  # without a node's diagnostics, which come once a second
_STALE_STEPS = 3  # without a message, after which the picture is old, if that is longer still
_FORGET_SECONDS = 60.0  # after which a silent node is no longer mentioned, if the picture is live
_WAITING = "Waiting for the nodes. Check that ROS_DOMAIN_ID and the namespace are theirs."
_LIST = '<section><h3>{title}</h3><div class="list"><table id="{name}"></table></div></section>'
_LISTS = {"faulty": "Out of service", "tracks": "Tracks", "sensors": "Sensors", "plan": "The plan"}

SCRIPT = f"{MAP_SCRIPT}\n{read_script('watch')}"
PAGE = "\n".join(
    [
        head("sensorsel watch"),
        '<link rel="icon" href="data:,"><body class="wide"><p id="old" role="alert" hidden></p>',
        '<p id="status"></p><div id="warnings"></div>',
        f'<div id="live" hidden>{map_element("map")}<div>',
        '<input id="search" type="search" placeholder="Find a target or a sensor" ',
        'aria-label="Find a target or a sensor"><p id="no-match" hidden>Nothing is called so.</p>',
        '<section id="chosen" hidden><h3 id="chosen-name"></h3>',
        '<table id="facts"></table></section>',
        *(_LIST.format(name=name, title=title) for name, title in _LISTS.items()),
        f"</div></div><script>{SCRIPT}</script></html>",
    ]
)


class Status(NamedTuple):
    """One node's diagnostics."""

    time: float  # when they came, by `time.monotonic`
    problems: str  # the status's message: short codes, joined by "; "
    values: Mapping[str, str]  # its keys and values


class Latest(NamedTuple):
    """A topic's last message. It is decoded on demand, which costs nothing while nobody looks."""

    time: float  # when it came, by `time.monotonic`
    decode: Callable[[Scenario], Any]


@dataclass
class LiveView:
    """The latest news of the running nodes.

    The watch node writes it, and the server's threads read it. It needs no lock, as each field is
    replaced whole.
    """

    scenario: Scenario | None = None
    version: float = 0.0  # changes with the scenario
    problem: str = ""  # of the watch node itself
    statuses: Mapping[str, Status] = field(default_factory=dict)  # by node
    readings: Mapping[str, ReadingStatus] = field(default_factory=dict)  # by fusion node
    command: Latest | None = None
    links: Latest | None = None  # It decodes to a plan's first step, and each step's slots
    estimate: Latest | None = None
    has_ended: bool = False
    asked_at: float = -np.inf  # when a browser last asked for the state, by `time.monotonic`
    told_of_end: Event = field(default_factory=Event)  # set once a browser knows `has_ended`

    def site(self) -> dict[str, Any] | None:
        """Return what `/site` serves: the part of the page that changes only with the scenario."""
        scenario = self.scenario
        if not scenario:
            return None
        batteries = as_lists(scenario.catalogue.battery)
        return {**site_data(scenario), "dt": scenario.motion.dt, "batteries": batteries}

    def state(self) -> dict[str, Any]:
        """Return what `/state` serves: the warnings, the plan and the tracks."""
        scenario = self.scenario
        now = time.monotonic()
        self.asked_at = now
        staleness = self._describe_staleness(now)
        statuses = {
            name: status
            for name, status in self.statuses.items()
            if staleness or now - status.time < _FORGET_SECONDS
        }
        warnings = [self.problem] if self.problem else []
        for name, status in statuses.items():
            if now - status.time > _SILENT_SECONDS:
                silence = duration(round(now - status.time))
                warnings.append(f"The node {name} has said nothing for {silence}.")
            else:
                warnings += describe_problems(name, status.problems)

        state = {
            "version": self.version,
            "status": _WAITING,
            "warnings": warnings,
            "old": staleness,
        }
        if self.has_ended:
            state |= {"hasEnded": True, "old": "The run has ended."}
            self.told_of_end.set()
        if scenario is None:
            return state
        diagnostics: dict[str, str] = {}
        for status in statuses.values():
            diagnostics.update(status.values)
        readings = [reading for name, reading in self.readings.items() if name in statuses]
        return state | self._picture(scenario, diagnostics, readings, warnings)

    def _describe_staleness(self, now: float) -> str:
        """Say which parts of the picture are no longer live, or return "" if all are."""
        max_age = _SILENT_SECONDS
        if self.scenario:
            max_age = max(max_age, _STALE_STEPS * self.scenario.motion.dt)
        sentences = []
        for subject, latest in (("The tracks are", self.estimate), ("The plan is", self.command)):
            if latest and now - latest.time > max_age:
                sentences.append(f"{subject} {duration(round(now - latest.time))} old.")
        return " ".join(["This picture is not live.", *sentences]) if sentences else ""

    def _picture(
        self,
        scenario: Scenario,
        diagnostics: Mapping[str, str],
        readings: list[ReadingStatus],
        warnings: list[str],
    ) -> dict[str, Any]:
        """Return the data of the map and its lists. An unusable message adds to `warnings`."""
        command = _decoded(self.command, scenario, warnings) or Command(0, ())
        estimate = _decoded(self.estimate, scenario, warnings) or Estimate(0)
        links = _links_by_step(scenario, command, _decoded(self.links, scenario, warnings))
        batteries = _sensor_batteries(scenario, diagnostics)
        sensor_readings: dict[str, str] = {}
        target_readings: dict[str, str] = {}
        for reading_status in readings:
            sensor_readings.update(reading_status.sensors)
            target_readings.update(reading_status.targets)

        status_line = _WAITING
        if command.active or estimate.stamp:
            status_line = _status_line(scenario, command, estimate, diagnostics)
        return {
            "status": status_line,
            "stamp": estimate.stamp / 1e9,
            "plan": command.active,
            "links": links,
            "tracks": _track_rows(scenario, estimate),
            "targets": {
                name: {
                    "trouble": _target_trouble(target),
                    "battery": _target_battery(scenario, name, diagnostics),
                    "reading": target_readings.get(name),
                }
                for name, target in estimate.targets.items()
            },
            "troubles": _sensor_troubles(scenario, estimate, diagnostics, readings, batteries),
            "batteries": batteries,
            "readings": _by_sensor_index(scenario, sensor_readings),
        }


def _decoded(latest: Latest | None, scenario: Scenario, warnings: list[str]) -> Any:
    """Return a message's value, or None. One that does not fit the scenario adds to `warnings`."""
    if latest is None:
        return None
    try:
        return latest.decode(scenario)
    except RejectedError as error:
        warnings.append(f"A message does not fit {scenario.source}: {error}.")
        return None


def _by_sensor_index(scenario: Scenario, by_id: Mapping[str, str]) -> dict[int, str]:
    """Replace sensors' ids by their indices, and leave out those that the scenario lacks."""
    index = scenario.catalogue.index
    return {index[name]: text for name, text in by_id.items() if name in index}


def _links_by_step(
    scenario: Scenario, command: Command, links: tuple[int, tuple[Slots, ...]] | None
) -> list[list[tuple[int, str]]]:
    """Return the (sensor, target) pairs of each step of a command.

    Commands and links come on separate topics, so their plans may be one step apart.
    """
    if not links:
        return []
    first_step, slots_by_step = links
    if abs(first_step - command.first) > 1:
        return []
    steps = zip(command.active, slots_by_step, strict=False)
    return [list(links_of(scenario.catalogue, awake, slots)) for awake, slots in steps]


def _status_line(
    scenario: Scenario, command: Command, estimate: Estimate, diagnostics: Mapping[str, str]
) -> str:
    parts = []
    if command.active:
        method = f", chosen by {diagnostics['method']}" if "method" in diagnostics else ""
        awake = len(command.active[0])
        parts.append(f"{awake} of {len(scenario.catalogue)} sensors are awake{method}.")
    if scenario.targets:
        count = len(estimate.targets)
        parts.append(f"{count} target{' is' if count == 1 else 's are'} tracked.")
    with suppress(KeyError, ValueError):
        if seconds := float(diagnostics["time_left"]):
            parts.append(f"The batteries last another {duration(seconds)}.")
    return " ".join(parts) or "No plan has come."


def _track_rows(scenario: Scenario, estimate: Estimate) -> list[list[Any]]:
    """Return each track's name, x, y and ellipse, and its yaw if there are robots."""
    position = list(scenario.motion.position)
    dims = scenario.motion.dims
    tracks = [reported(scenario, target.track) for target in estimate.targets.values()]
    means = [track.mean[position] for track in tracks]
    covariances = [track.covariance[np.ix_(position, position)] for track in tracks]
    # Reshaping gives the right number of columns even without tracks.
    columns = [
        plane(np.reshape(means, (-1, dims))),
        ellipses(np.reshape(covariances, (-1, dims, dims))),
    ]
    if scenario.robots:
        columns.append(np.reshape([track.yaw(scenario.motion) for track in tracks], (-1, 1)))
    rows = as_lists(np.hstack(columns))
    return [[name, *row] for name, row in zip(estimate.targets, rows, strict=True)]


def _target_trouble(target: TargetEstimate) -> str:
    if target.lost:
        return "lost: no readings come"
    if target.disputed:
        return "readings contradict its track"
    return "it may be in several places" if target.track.is_ambiguous else ""


def _sensor_troubles(
    scenario: Scenario,
    estimate: Estimate,
    diagnostics: Mapping[str, str],
    readings: list[ReadingStatus],
    batteries: Mapping[int, float],
) -> dict[int, str]:
    """Say why sensors are out of service, by their index.

    Later causes replace earlier ones, which they explain: a flat sensor is also a silent one.
    """
    troubles = {}
    for sensor in _listed_sensors(scenario, diagnostics.get("silent_sensors")):
        troubles[sensor] = SENSOR_TROUBLES["silent"]
    for reading_status in readings:
        troubles |= _by_sensor_index(scenario, reading_status.troubles)
    for sensor, fault in estimate.faults:
        troubles[sensor] = SENSOR_TROUBLES[fault]
    for sensor, charge in batteries.items():
        if not charge:
            troubles[sensor] = SENSOR_TROUBLES["flat"]
    for sensor in _listed_sensors(scenario, diagnostics.get("disabled_sensors")):
        troubles[sensor] = SENSOR_TROUBLES["disabled"]
    return troubles


def _listed_sensors(scenario: Scenario, ids: str | None) -> list[int]:
    """Return the sensors in a list joined by ", ". It is not split, as an id may hold a comma."""
    padded = f", {ids}, "
    return [index for name, index in scenario.catalogue.index.items() if f", {name}, " in padded]


def _sensor_batteries(scenario: Scenario, diagnostics: Mapping[str, str]) -> dict[int, float]:
    """Return the share of charge left, by sensor. Diagnostics list only the emptiest batteries."""
    catalogue = scenario.catalogue
    charges = {}
    for key, text in diagnostics.items():
        sensor = catalogue.index.get(key.removeprefix("energy_left/"))
        if key.startswith("energy_left/") and sensor is not None and text.isdecimal():
            charges[sensor] = min(int(text) / max(catalogue.battery[sensor], 1), 1.0)
    return charges


def _target_battery(scenario: Scenario, name: str, diagnostics: Mapping[str, str]) -> float | None:
    """Return the share of charge left in a target's tag, if diagnostics give it."""
    slots_left = diagnostics.get(f"slots_left/{name}", "")
    if not (scenario.targets and slots_left.isdecimal()):
        return None
    match = scenario.targets.find(name)
    if not match:
        return None
    _, target = match
    return min(int(slots_left) / max(target.battery or 1, 1), 1.0)
