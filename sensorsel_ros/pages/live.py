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
from sensorsel_ros.pages import troubles
from sensorsel_ros.pages.page import head
from sensorsel_ros.pages.site import (
    MAP_SCRIPT,
    ellipses,
    map_element,
    plain,
    plane,
    script,
    site_of,
)
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.channel import links_of
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

_SILENT = 4.0  # seconds without a node's diagnostics, which come once a second
_OLD_STEPS = 3  # without a message, after which a picture is old, if that is longer
_GONE = 60.0  # seconds, after which a node that the picture does without is no longer mentioned
_WAITING = "Waiting for the nodes. Check that ROS_DOMAIN_ID and the namespace are theirs."
_LIST = '<section><h3>{title}</h3><div class="list"><table id="{name}"></table></div></section>'
_LISTS = {"faulty": "Out of service", "tracks": "Tracks", "sensors": "Sensors", "plan": "The plan"}

SCRIPT = f"{MAP_SCRIPT}\n{script('watch')}"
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

    time: float  # when they came, by the steady clock
    problems: str
    values: Mapping[str, str]


class Latest(NamedTuple):
    """A topic's last message. It is decoded on demand, which costs nothing while nobody looks."""

    time: float  # when it came, by the steady clock
    decode: Callable[[Scenario], Any]


@dataclass
class LiveView:
    """A node fills it, and the server's threads read it. Each field is replaced whole."""

    scenario: Scenario | None = None
    version: float = 0.0  # changes with the scenario
    problem: str = ""  # of the watcher itself
    statuses: Mapping[str, Status] = field(default_factory=dict)  # by node
    readings: Mapping[str, ReadingStatus] = field(default_factory=dict)  # by fusion node
    command: Latest | None = None
    links: Latest | None = None  # a first step, and each step's slots
    estimate: Latest | None = None
    has_ended: bool = False
    asked_at: float = -np.inf  # when a browser last did
    told_of_end: Event = field(default_factory=Event)

    def site(self) -> dict[str, Any] | None:
        if not (scenario := self.scenario):
            return None
        batteries = plain(scenario.catalogue.battery)
        return {**site_of(scenario), "dt": scenario.motion.dt, "batteries": batteries}

    def state(self) -> dict[str, Any]:
        scenario = self.scenario
        now = self.asked_at = time.monotonic()
        old = self._age_in_words(now)
        statuses = {
            name: status
            for name, status in self.statuses.items()
            if old or now - status.time < _GONE
        }
        warnings = [self.problem] if self.problem else []
        for name, status in statuses.items():
            if now - status.time > _SILENT:
                silence = duration(round(now - status.time))
                warnings.append(f"The node {name} has said nothing for {silence}.")
            else:
                warnings += troubles.in_words(name, status.problems)
        state = {"version": self.version, "status": _WAITING, "warnings": warnings, "old": old}
        if self.has_ended:
            state |= {"hasEnded": True, "old": "The run has ended."}
            self.told_of_end.set()
        if scenario is None:
            return state
        values = {key: text for status in statuses.values() for key, text in status.values.items()}
        readings = [own for name, own in self.readings.items() if name in statuses]
        return state | self._picture(scenario, values, readings, warnings)

    def _age_in_words(self, now: float) -> str:
        """Say what in the picture is no longer live, if anything."""
        patience = max(_SILENT, _OLD_STEPS * self.scenario.motion.dt) if self.scenario else _SILENT
        parts = {"The tracks are": self.estimate, "The plan is": self.command}
        ages = {words: now - latest.time for words, latest in parts.items() if latest}
        old = [
            f"{words} {duration(round(age))} old." for words, age in ages.items() if age > patience
        ]
        return " ".join(["This picture is not live.", *old]) if old else ""

    def _picture(
        self,
        scenario: Scenario,
        values: Mapping[str, str],
        readings: list[ReadingStatus],
        warnings: list[str],
    ) -> dict[str, Any]:
        command = _decoded(self.command, scenario, warnings) or Command(0, ())
        estimate = _decoded(self.estimate, scenario, warnings) or Estimate(0)
        links = _links(scenario, command, _decoded(self.links, scenario, warnings))
        index = scenario.catalogue.index
        of_sensors = {name: words for own in readings for name, words in own.sensors.items()}
        of_targets = {name: words for own in readings for name, words in own.targets.items()}
        batteries = _batteries(scenario, values)
        has_begun = command.active or estimate.stamp
        return {
            "status": _summary(scenario, command, estimate, values) if has_begun else _WAITING,
            "stamp": estimate.stamp / 1e9,
            "plan": command.active,
            "links": links,
            "tracks": _tracks(scenario, estimate),
            "targets": {
                name: {
                    "trouble": _trouble_of(target),
                    "battery": _target_battery(scenario, name, values),
                    "reading": of_targets.get(name),
                }
                for name, target in estimate.targets.items()
            },
            "troubles": _out_of_service(scenario, estimate, values, readings, batteries),
            "batteries": batteries,
            "readings": {index[name]: words for name, words in of_sensors.items() if name in index},
        }


def _decoded(latest: Latest | None, scenario: Scenario, warnings: list[str]) -> Any:
    try:
        return latest and latest.decode(scenario)
    except RejectedError as error:
        warnings.append(f"A message does not fit {scenario.source}: {error}.")
        return None


def _links(
    scenario: Scenario, command: Command, links: tuple[int, tuple[Slots, ...]] | None
) -> list[list[tuple[int, str]]]:
    """Return the pairs of each step of a command. The links may be those of the plan after it."""
    if not links or abs(links[0] - command.first) > 1:
        return []
    steps = zip(command.active, links[1], strict=False)
    return [list(links_of(scenario.catalogue, awake, slots)) for awake, slots in steps]


def _summary(
    scenario: Scenario, command: Command, estimate: Estimate, values: Mapping[str, str]
) -> str:
    parts = []
    if command.active:
        method = f", chosen by {values['method']}" if "method" in values else ""
        awake = len(command.active[0])
        parts.append(f"{awake} of {len(scenario.catalogue)} sensors are awake{method}.")
    if scenario.targets:
        count = len(estimate.targets)
        parts.append(f"{count} target{' is' if count == 1 else 's are'} tracked.")
    with suppress(KeyError, ValueError):
        if seconds := float(values["time_left"]):
            parts.append(f"The batteries last another {duration(seconds)}.")
    return " ".join(parts) or "No plan has come."


def _tracks(scenario: Scenario, estimate: Estimate) -> list[list[Any]]:
    """Return each one's name, x, y and ellipse, and its yaw if there are robots."""
    places = list(scenario.motion.position)
    dims = scenario.motion.dims
    tracks = [reported(scenario, target.track) for target in estimate.targets.values()]
    points = np.reshape([track.mean[places] for track in tracks], (-1, dims))
    blocks = np.reshape([t.covariance[np.ix_(places, places)] for t in tracks], (-1, dims, dims))
    columns = [plane(points), ellipses(blocks)]
    if scenario.robots:
        columns.append(np.reshape([track.yaw(scenario.motion) for track in tracks], (-1, 1)))
    rows = plain(np.hstack(columns))
    return [[name, *row] for name, row in zip(estimate.targets, rows, strict=True)]


def _trouble_of(target: TargetEstimate) -> str:
    if target.lost:
        return "lost: no readings come"
    if target.disputed:
        return "readings contradict its track"
    return "it may be in several places" if target.track.is_ambiguous else ""


def _out_of_service(
    scenario: Scenario,
    estimate: Estimate,
    values: Mapping[str, str],
    readings: list[ReadingStatus],
    batteries: Mapping[int, float],
) -> dict[int, str]:
    """Return each such sensor's trouble in words. A later cause here explains an earlier one."""
    index = scenario.catalogue.index

    def listed(word: str) -> dict[int, str]:
        names = f", {values.get(f'{word}_sensors')}, "  # An id may itself hold a comma.
        return {n: troubles.OF_SENSORS[word] for name, n in index.items() if f", {name}, " in names}

    found = listed("silent")
    for own in readings:
        found |= {index[name]: words for name, words in own.troubles.items() if name in index}
    found |= {sensor: troubles.OF_SENSORS[fault] for sensor, fault in estimate.faults}
    found |= {sensor: troubles.OF_SENSORS["flat"] for sensor, left in batteries.items() if not left}
    return found | listed("disabled")


def _batteries(scenario: Scenario, values: Mapping[str, str]) -> dict[int, float]:
    """Return the share that is left of each that diagnostics list, which are the emptiest."""
    catalogue = scenario.catalogue
    found = {}
    for key, text in values.items():
        sensor = catalogue.index.get(key.removeprefix("energy_left/"))
        if key.startswith("energy_left/") and sensor is not None and text.isdecimal():
            found[sensor] = min(int(text) / max(catalogue.battery[sensor], 1), 1.0)
    return found


def _target_battery(scenario: Scenario, name: str, values: Mapping[str, str]) -> float | None:
    left = values.get(f"slots_left/{name}", "")
    found = scenario.targets.find(name) if scenario.targets and left.isdecimal() else None
    return min(int(left) / max(found[1].battery or 1, 1), 1.0) if found else None
