"""The node behind the live page. It only subscribes, at best effort, so no node waits for it."""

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
from sensorsel_ros.messages.links import Links, may_have_links, slots_from_message
from sensorsel_ros.messages.reading_status import reading_status_from_message
from sensorsel_ros.messages.state import state_from_message
from sensorsel_ros.model.events import Command
from sensorsel_ros.pages.live import Latest, LiveView, Status
from sensorsel_ros.pages.server import DEFAULT_HOST, PageServer
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import run
from sensorsel_ros.scenario.scenario import Scenario, load_scenario
from sensorsel_ros.tracking.estimate import Estimate
from sensorsel_ros.tracking.joining import joined
from sensorsel_ros.tracking.shares import MAX_SHARES, WHOLE

_DIAGNOSTICS_QOS = QoSProfile(depth=50, reliability=ReliabilityPolicy.BEST_EFFORT)
_NAMESPACE = re.compile(r"/|(/[A-Za-z_]\w*)+", re.ASCII)
_MAX_NODES = 20 + MAX_SHARES  # whose diagnostics are kept: the shares, and room for all others
_LAST_REQUEST_WAIT = 1.0  # seconds; an open page asks several times a second
_STEPS_KEPT = 2  # of all shares' states, as the newest step may have only some


class WatchNode(Node):  # type: ignore[misc]
    """Feeds a `LiveView` from the nodes' topics, and serves it.

    Without a scenario it loads the one that the nodes name in their diagnostics. `overrides`
    replace the ROS parameters `scenario`, `host` and `port`, unless they are None.
    """

    is_done = False

    def __init__(self, namespace: str | None = None, **overrides: Any) -> None:
        super().__init__("watch", namespace=namespace, start_parameter_services=False)

        def setting(name: str, description: str) -> Entry:
            descriptor = ParameterDescriptor(description=description, dynamic_typing=True)
            value = self.declare_parameter(name, "", descriptor).value
            if overrides.get(name) is not None:
                value = overrides[name]
            return Entry(value, "", f"parameter {name}")

        path = setting("scenario", "The scenario file; by default the nodes' own.").text("")
        host = setting("host", "The address to listen on.").text(DEFAULT_HOST)
        port = setting("port", "The port; by default 8650, or any that is free.")

        self._view = LiveView()
        self._scenario_subscriptions: list[Any] = []
        self._is_scenario_given = bool(path)
        self._followed_file: tuple[str, float] | None = None  # its path and modification time
        # Given neither a scenario nor a namespace, it watches the first namespace that it hears.
        self._watched_namespace = self.get_namespace()
        self._is_namespace_fixed = self._is_scenario_given or self._watched_namespace != "/"
        if path:
            self._show(load_scenario(path))
        self.create_subscription(
            DiagnosticArray, topics.DIAGNOSTICS, self._on_diagnostics, _DIAGNOSTICS_QOS
        )
        self.server = PageServer(self._view, host, port.integer(most=65535) if port else None)

    def begin(self) -> None:
        print(f"Watch at {self.server.url}", file=sys.stderr, flush=True)
        if any(name in os.environ for name in ("DISPLAY", "WAYLAND_DISPLAY")):
            Thread(target=webbrowser.open, args=[self.server.url], daemon=True).start()

    def close(self) -> None:
        """Stop serving, after an open page has been told that the run has ended and not failed."""
        self._view.has_ended = True
        if time.monotonic() - self._view.asked_at < _LAST_REQUEST_WAIT:
            self._view.told_of_end.wait(_LAST_REQUEST_WAIT)
        self.server.close()

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            values = {pair.key: pair.value for pair in status.values}
            # This package's nodes give their namespace as `hardware_id`, and name their scenario.
            if not (_NAMESPACE.fullmatch(status.hardware_id) and "scenario" in values):
                continue
            if not self._is_namespace_fixed:
                self._watched_namespace = status.hardware_id
                self._is_namespace_fixed = True
            if status.hardware_id != self._watched_namespace:
                continue
            problems = "" if status.message == "OK" else status.message
            statuses = dict(self._view.statuses)  # The server's threads may be reading the old one.
            statuses[status.name] = Status(time.monotonic(), problems, values)
            self._view.statuses = dict(sorted(statuses.items())[:_MAX_NODES])
            if not self._is_scenario_given:
                self._follow_scenario(values["scenario"])

    def _follow_scenario(self, path: str) -> None:
        """Load the nodes' scenario, and again if they name another or it has changed."""
        modified = _modification_time(path)
        if (path, modified) == self._followed_file:
            return
        self._followed_file = path, modified
        self._view.problem = ""
        try:
            if not modified:
                raise InputError(path)
            self._show(load_scenario(Path(path)))
        except InputError:  # Its message would quote a file that anyone on the network can choose.
            self._view.problem = (
                f"The nodes use {path}, which cannot be read here; give --scenario."
            )

    def _show(self, scenario: Scenario) -> None:
        """Clear the view, and subscribe to the topics of a scenario."""
        while self._scenario_subscriptions:
            self.destroy_subscription(self._scenario_subscriptions.pop())
        view = self._view
        view.command = view.links = view.estimate = None
        view.readings = {}
        view.scenario = scenario
        view.version = time.time()

        self._feed_view("command", topics.ACTIVATION, topics.ACTIVATION_TYPE, _read_command, 1)
        if may_have_links(scenario):
            self._feed_view("links", topics.LINKS, topics.LINKS_TYPE, _read_links, 1)
        self._subscribe_raw(
            topics.READING_STATUS, DiagnosticArray, self._on_reading_status, MAX_SHARES
        )
        state_topic = topics.outputs(scenario).state
        state_depth = _STEPS_KEPT * MAX_SHARES
        self._feed_view("estimate", state_topic, topics.CLOUD_TYPE, _read_estimate, state_depth)

    def _feed_view(
        self,
        attribute: str,
        topic: str,
        kind: str,
        read: Callable[[Scenario, Iterator[Any]], Any],
        depth: int,
    ) -> None:
        """Keep a topic's last `depth` messages, still serialised, in an attribute of the view.

        Only when a browser asks are they decoded, by `read`, which gets the newest first.
        """
        message_type = message_class(kind)
        newest_first = deque[bytes](maxlen=depth)

        def decode(serialised: tuple[bytes, ...], scenario: Scenario) -> Any:
            return read(scenario, (deserialize_message(data, message_type) for data in serialised))

        def on_data(data: bytes) -> None:
            newest_first.appendleft(data)
            latest = Latest(time.monotonic(), partial(decode, tuple(newest_first)))
            setattr(self._view, attribute, latest)

        self._subscribe_raw(topic, message_type, on_data, depth)

    def _subscribe_raw(
        self, topic: str, message_type: Any, on_data: Callable[[bytes], None], depth: int
    ) -> None:
        if self._watched_namespace != self.get_namespace():
            topic = f"{self._watched_namespace}/{topic}"
        subscription = self.create_subscription(
            message_type,
            topic,
            on_data,
            QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT),
            raw=True,
            event_callbacks=qos.without_events(),
        )
        self._scenario_subscriptions.append(subscription)

    def _on_reading_status(self, data: bytes) -> None:
        node, status = reading_status_from_message(deserialize_message(data, DiagnosticArray))
        if node in self._view.statuses:
            self._view.readings = {**self._view.readings, node: status}


def _modification_time(path: str) -> float:
    """Return when a regular file was last changed, or 0 if there is none that can be seen."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            return Path(path).stat().st_mtime
    return 0.0


def _read_links(scenario: Scenario, newest_first: Iterator[Any]) -> Links:
    return slots_from_message(scenario, next(newest_first))


def _read_command(scenario: Scenario, newest_first: Iterator[Any]) -> Command:
    return command_from_message(scenario.network, next(newest_first))


def _read_estimate(scenario: Scenario, newest_first: Iterator[Any]) -> Estimate:
    """Join each share's newest state. A share whose node has died drops out."""
    parts = (state_from_message(scenario, message) for message in newest_first)
    newest = next(parts)
    if newest.share == WHOLE:
        return newest.estimate
    by_share = {newest.share: newest.estimate}
    for part in islice(parts, _STEPS_KEPT * newest.share.total):
        by_share.setdefault(part.share, part.estimate)
        if len(by_share) == newest.share.total:
            break
    return joined(scenario, newest.estimate.stamp, list(by_share.values()))


def main() -> int:
    return run(WatchNode)
