"""What the live page shows, made from the nodes' latest messages when a browser asks."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.common.numbers import short
from sensorsel_ros.filtering.track import reported
from sensorsel_ros.model.events import Command
from sensorsel_ros.pages.page import head
from sensorsel_ros.pages.site import MAP, ellipses, plain, plane, script, site_of
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import Estimate

_SILENT = 4.0  # seconds without a node's diagnostics, which come once a second
_GONE = 60.0  # seconds, after which a node that has stopped is no longer mentioned
_WAITING = "Waiting for the nodes. Check that ROS_DOMAIN_ID and the namespace are theirs."
_LISTS = {
    "tracks": "Tracks",
    "plan": "The plan",
    "faulty": "Out of service",
    "batteries": "Batteries",
}

SCRIPT = script("watch")
PAGE = "\n".join(
    [
        head("sensorsel watch"),
        '<link rel="icon" href="data:,"><body class="wide">',
        '<p id="status"></p><div id="warnings"></div>',
        f'<div id="live" hidden><div>{MAP}<p class="key">Green sensors are awake, those ringed in',
        "green wake soon, and red ones are out of service. An ellipse holds 95%.</p>",
        "</div><div>",
        *(
            f'<section><h3>{text}</h3><table id="{n}"></table></section>'
            for n, text in _LISTS.items()
        ),
        f"</div></div><script>{SCRIPT}</script></html>",
    ]
)


class Status(NamedTuple):
    """One node's diagnostics."""

    time: float  # when they came, by the steady clock
    problems: str
    values: Mapping[str, str]


@dataclass
class LiveView:
    """A node fills it, and the server's threads read it. Each field is replaced whole."""

    scenario: Scenario | None = None
    version: float = 0.0  # changes with the scenario
    problem: str = ""  # of the watcher itself
    statuses: Mapping[str, Status] = field(default_factory=dict)  # by node
    # These two decode the latest message, which costs nothing while nobody looks.
    command: Callable[[Scenario], Command] | None = None
    estimate: Callable[[Scenario], Estimate] | None = None

    def site(self) -> dict[str, Any] | None:
        scenario = self.scenario
        return {**site_of(scenario), "dt": scenario.motion.dt} if scenario else None

    def state(self) -> dict[str, Any]:
        scenario, now = self.scenario, time.monotonic()
        statuses = {name: one for name, one in self.statuses.items() if now - one.time < _GONE}
        warnings = [self.problem] * bool(self.problem)
        for name, one in statuses.items():
            if now - one.time > _SILENT:
                warnings.append(f"The node {name} has said nothing for {now - one.time:.0f} s.")
            elif one.problems:
                warnings.append(f"The node {name} reports: {one.problems}.")
        state = {"version": self.version, "status": _WAITING, "warnings": warnings}
        if scenario is None:
            return state
        command, estimate = (
            _decoded(one, scenario, warnings) for one in (self.command, self.estimate)
        )
        estimate, plan = estimate or Estimate(0), command.active if command else ()
        values = {key: text for one in statuses.values() for key, text in one.values.items()}
        return state | {
            "status": _summary(scenario, plan, estimate, values)
            if plan or estimate.stamp
            else _WAITING,
            "stamp": estimate.stamp / 1e9,
            "plan": plan,
            "tracks": _tracks(scenario, estimate),
            "faulty": _out_of_service(scenario, estimate, values),
            "batteries": _batteries(scenario, values),
        }


def _decoded(
    decode: Callable[[Scenario], Any] | None, scenario: Scenario, warnings: list[str]
) -> Any:
    try:
        return decode and decode(scenario)
    except RejectedError as error:
        warnings.append(f"A message does not fit {scenario.source}: {error}.")
        return None


def _summary(
    scenario: Scenario,
    plan: tuple[tuple[int, ...], ...],
    estimate: Estimate,
    values: Mapping[str, str],
) -> str:
    count, parts = len(estimate.targets), []
    if plan:
        method = f", chosen by {values['method']}" if "method" in values else ""
        parts.append(f"{len(plan[0])} of {len(scenario.catalogue)} sensors are awake{method}.")
    parts += [f"{count} target{'s are' if count != 1 else ' is'} tracked."] * bool(scenario.targets)
    with suppress(KeyError, ValueError):
        parts.append(f"The batteries last another {short(float(values['time_left']) / 3600, 2)} h.")
    return " ".join(parts) or "No plan has come."


def _tracks(scenario: Scenario, estimate: Estimate) -> list[list[Any]]:
    """Return each one's name, x, y and ellipse, and its yaw if there are robots."""
    places, dims = list(scenario.motion.position), scenario.motion.dims
    tracks = [reported(scenario, one.track) for one in estimate.targets.values()]
    points = np.reshape([track.mean[places] for track in tracks], (-1, dims))
    blocks = np.reshape([t.covariance[np.ix_(places, places)] for t in tracks], (-1, dims, dims))
    columns = [plane(points), ellipses(blocks)]
    if scenario.robots:
        columns.append(np.reshape([track.yaw(scenario.motion) for track in tracks], (-1, 1)))
    rows = plain(np.hstack(columns))
    return [[name, *row] for name, row in zip(estimate.targets, rows, strict=True)]


def _out_of_service(
    scenario: Scenario, estimate: Estimate, values: Mapping[str, str]
) -> list[tuple[int, str]]:
    index, found = scenario.catalogue.index, dict[int, str]()
    for word in ("silent", "disabled"):
        if names := values.get(f"{word}_sensors"):  # An id may itself hold a comma.
            found |= {n: word for name, n in index.items() if f", {name}, " in f", {names}, "}
    return sorted((found | dict(estimate.faults)).items())


def _batteries(scenario: Scenario, values: Mapping[str, str]) -> list[tuple[int, float]]:
    """Return the share that is left of the emptiest."""
    catalogue, found = scenario.catalogue, []
    for key, text in values.items():
        sensor = catalogue.index.get(key.removeprefix("energy_left/"))
        if key.startswith("energy_left/") and sensor is not None and text.isdecimal():
            found.append((sensor, min(int(text) / max(catalogue.battery[sensor], 1), 1.0)))
    return sorted(found, key=lambda pair: pair[1])
