"""The node behind the live page. It only listens, at best effort, so no other ever waits for it."""

import os
import re
import sys
import time
import webbrowser
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from threading import Thread
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.activation import command_from_message
from sensorsel_ros.messages.basics import message_class
from sensorsel_ros.messages.links import slots_from_message
from sensorsel_ros.messages.reading_status import reading_status_from_message
from sensorsel_ros.messages.state import state_from_message
from sensorsel_ros.model.events import Command, Slots
from sensorsel_ros.pages.live import Latest, LiveView, Status
from sensorsel_ros.pages.server import USUAL_HOST, PageServer
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import run
from sensorsel_ros.scenario.scenario import Scenario, load_scenario
from sensorsel_ros.tracking.estimate import Estimate
from sensorsel_ros.tracking.joining import joined
from sensorsel_ros.tracking.shares import MOST_SHARES, WHOLE

_RECENT = QoSProfile(depth=50, reliability=ReliabilityPolicy.BEST_EFFORT)
_NAMESPACE = re.compile(r"/|(/[A-Za-z_]\w*)+", re.ASCII)
_MOST_NODES = 20 + MOST_SHARES  # whose diagnostics are kept
_LAST_WORD = 1.0  # seconds to wait for a browser to ask once more; it does several times a second
_STEPS_KEPT = 2  # of all shares' states, as the newest step may have only some


class WatchNode(Node):  # type: ignore[misc]
    """Without a scenario it takes the one that the nodes name in their diagnostics."""

    is_done = False

    def __init__(self, namespace: str | None = None, **given: Any) -> None:
        super().__init__("watch", namespace=namespace, start_parameter_services=False)

        def setting(name: str, description: str) -> Entry:
            descriptor = ParameterDescriptor(description=description, dynamic_typing=True)
            value = self.declare_parameter(name, "", descriptor).value
            return Entry(value if given.get(name) is None else given[name], "", f"parameter {name}")

        path = setting("scenario", "The scenario file; by default the nodes' own.").text("")
        host = setting("host", "The address to listen on.").text(USUAL_HOST)
        port = setting("port", "The port; by default 8650, or any that is free.")
        self._view, self._own = LiveView(), list[Any]()
        self._named: tuple[str, float] | None = None  # by the nodes: a file, and when it changed
        self._is_given, self._space = bool(path), self.get_namespace()
        self._is_settled = self._is_given or self._space != "/"  # on that namespace
        if path:
            self._show(load_scenario(path))
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, _RECENT)
        self.server = PageServer(self._view, host, port.integer(most=65535) if port else None)

    def begin(self) -> None:
        print(f"Watch at {self.server.url}", file=sys.stderr, flush=True)
        if any(name in os.environ for name in ("DISPLAY", "WAYLAND_DISPLAY")):
            Thread(target=webbrowser.open, args=[self.server.url], daemon=True).start()

    def close(self) -> None:
        """Let a browser that is watching learn that this is the end, and no failure."""
        self._view.has_ended = True
        if time.monotonic() - self._view.asked_at < _LAST_WORD:
            self._view.told_of_end.wait(_LAST_WORD)
        self.server.close()

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            values = {one.key: one.value for one in status.values}
            is_ours = _NAMESPACE.fullmatch(status.hardware_id) and "scenario" in values
            if not is_ours:
                continue
            if not self._is_settled:
                self._space, self._is_settled = status.hardware_id, True
            if status.hardware_id == self._space:
                problems = "" if status.message == "OK" else status.message
                every = {
                    **self._view.statuses,
                    status.name: Status(time.monotonic(), problems, values),
                }
                self._view.statuses = dict(sorted(every.items())[:_MOST_NODES])
                if not self._is_given:
                    self._follow(values["scenario"])

    def _follow(self, path: str) -> None:
        """Load the nodes' scenario, and again if they name another or it has changed."""
        named = path, 0.0
        with suppress(OSError, ValueError):
            named = path, Path(path).stat().st_mtime * Path(path).is_file()
        if named == self._named:
            return
        self._named, self._view.problem = named, ""
        try:
            if not named[1]:
                raise InputError(path)
            self._show(load_scenario(Path(path)))
        except InputError:  # Its message would quote a file that the network chose.
            self._view.problem = (
                f"The nodes use {path}, which cannot be read here; give --scenario."
            )

    def _show(self, scenario: Scenario) -> None:
        view = self._view
        while self._own:
            self.destroy_subscription(self._own.pop())
        view.command = view.links = view.estimate = None
        view.readings = {}
        view.scenario, view.version = scenario, time.time()
        self._keep("command", topics.ACTIVATION, topics.ACTIVATION_TYPE, _command, 1)
        if scenario.targets and scenario.targets.listed:
            self._keep("links", topics.LINKS, topics.LINKS_TYPE, _links, 1)
        self._listen(topics.READING_STATUS, DiagnosticArray, self._on_reading_status, MOST_SHARES)
        state = topics.outputs(scenario).state
        self._keep("estimate", state, topics.CLOUD_TYPE, _estimate, _STEPS_KEPT * MOST_SHARES)

    def _keep(
        self,
        field: str,
        topic: str,
        kind: str,
        read: Callable[[Scenario, Iterator[Any]], Any],
        count: int,
    ) -> None:
        """Keep a topic's last bytes in a field of the view, with the way to decode them."""
        wanted, kept = message_class(kind), deque[bytes](maxlen=count)

        def decode(latest: tuple[bytes, ...], scenario: Scenario) -> Any:
            return read(scenario, (deserialize_message(data, wanted) for data in latest))

        def on_data(data: bytes) -> None:
            kept.appendleft(data)
            setattr(self._view, field, Latest(time.monotonic(), partial(decode, tuple(kept))))

        self._listen(topic, wanted, on_data, count)

    def _listen(self, topic: str, kind: Any, on_data: Callable[[bytes], None], depth: int) -> None:
        self._own.append(
            self.create_subscription(
                kind,
                topic if self._space == self.get_namespace() else f"{self._space}/{topic}",
                on_data,
                QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT),
                raw=True,
                event_callbacks=qos.without_events(),
            )
        )

    def _on_reading_status(self, data: bytes) -> None:
        node, status = reading_status_from_message(deserialize_message(data, DiagnosticArray))
        if node in self._view.statuses:
            self._view.readings = {**self._view.readings, node: status}


def _links(scenario: Scenario, latest: Iterator[Any]) -> tuple[int, tuple[Slots, ...]]:
    return slots_from_message(scenario, next(latest))


def _command(scenario: Scenario, latest: Iterator[Any]) -> Command:
    return command_from_message(scenario.network, next(latest))


def _estimate(scenario: Scenario, latest: Iterator[Any]) -> Estimate:
    """Join each share's newest state. A share whose node has died drops out."""
    parts = (state_from_message(scenario, message) for message in latest)
    newest = next(parts)
    if newest.share == WHOLE:
        return newest.estimate
    found = {newest.share: newest.estimate}
    for part in islice(parts, _STEPS_KEPT * newest.share.total):
        found.setdefault(part.share, part.estimate)
        if len(found) == newest.share.total:
            break
    return joined(scenario, newest.estimate.stamp, list(found.values()))


def main() -> int:
    return run(WatchNode)
