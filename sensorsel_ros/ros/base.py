"""What the nodes share: parameters, guarded callbacks, a throttled log, diagnostics and `run`."""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError, RejectedError
from sensorsel_ros.common.numbers import short
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.diagnostics import diagnostic_array, diagnostic_status
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.environment import check_log_folder, ros_home, stop_signals
from sensorsel_ros.ros.listener import Listener
from sensorsel_ros.scenario.scenario import load_scenario
from sensorsel_ros.tracking.readings import OUT_OF_RANGE

# Seconds between log lines of one kind. They double from the first to the second, so that a fault
# shows at once, and a lasting one does not flood the log.
_MIN_LOG_INTERVAL = 5.0
_MAX_LOG_INTERVAL = 300.0

_POLL_PERIOD = 0.1  # seconds between looks for new publishers, well below what discovery takes
_DIAGNOSTICS_PERIOD = 1.0  # seconds, as is usual on /diagnostics

_ROUTINE_DROPS = ("inactive", "outlier", "zero", "biased", "repeated", "stray", OUT_OF_RANGE)
"""Causes of drops that raise no warning level: they are no fault, or are reported by sensor."""


class _Throttle(NamedTuple):
    """The state of one kind of warning."""

    silent_until: float = 0.0  # seconds of the steady clock
    next_interval: float = _MIN_LOG_INTERVAL
    suppressed: int = 0  # warnings since the last one that was logged


class BaseNode(Node):  # type: ignore[misc]
    """A node that loads a scenario, counts the messages that it drops, and sends diagnostics."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.is_done = False
        self._throttles: dict[str, _Throttle] = {}
        self._reported_faults = 0
        self.drops = Drops(self.warn_throttled)

        path = self.setting("scenario", "", "Path of the scenario file.")
        if not path:
            raise path.error("is missing; start the node with -p scenario:=FILE")
        self.scenario = load_scenario(path.text())
        self._scenario_path = str(Path(self.scenario.source).resolve())
        self.period = self.scenario.motion.period  # nanoseconds a step

        self.listener = Listener(self, self.drops)
        self._diagnostics = self.create_publisher(DiagnosticArray, topics.DIAGNOSTICS, 10)
        self.call_every(_POLL_PERIOD, self.listener.poll)
        self.call_every(_DIAGNOSTICS_PERIOD, self._publish_diagnostics)

    def setting(self, name: str, default: Any, description: str, *, live: bool = False) -> Entry:
        """Declare a ROS parameter and return its value to check. Only a `live` one can be set.

        It takes any type, so that 2 will do for 2.0.
        """
        descriptor = ParameterDescriptor(
            description=description, read_only=not live, dynamic_typing=True
        )
        return parameter_entry(name, self.declare_parameter(name, default, descriptor).value)

    def text_setting(self, name: str, description: str) -> str:
        """Declare and read a parameter of text, which is empty by default."""
        return self.setting(name, "", description).text("")

    def flag_setting(self, name: str, description: str, *, default: bool = False) -> bool:
        """Declare and read a parameter that is true or false, as a bool or as text."""
        entry = self.setting(name, default, description)
        return Entry(str(entry.value), "", entry.key).choice(("true", "false")) == "true"

    def state_file(self, name: str, description: str, *, has_default: bool = True) -> Path | None:
        """Declare and read the path of a file that outlives the node. `none` gives None.

        The default is under ROS_HOME, and differs by domain, node and scenario file.
        """
        if path := self.text_setting(name, description):
            return None if path == "none" else Path(path).expanduser()
        if not has_default:
            return None
        domain = os.environ.get("ROS_DOMAIN_ID", "0")
        node_name = self.get_fully_qualified_name().replace("/", ".")
        scenario_hash = sha256(os.fsencode(self._scenario_path)).hexdigest()[:12]
        return ros_home() / "sensorsel" / f"{domain}{node_name}-{scenario_hash}.json"

    def now(self) -> int:
        """Return the ROS time in nanoseconds. On simulated time it is 0 until `/clock` has come."""
        return int(self.get_clock().now().nanoseconds)

    def call_every(
        self, seconds: float, callback: Callable[[], None], *, steady: bool = True
    ) -> None:
        """Start a timer on the steady clock, which never pauses, or else on ROS time."""
        clock = Clock(clock_type=ClockType.STEADY_TIME) if steady else None
        self.create_timer(seconds, lambda: self.call_guarded(callback), clock=clock)

    def call_guarded(self, callback: Callable[..., None], *arguments: Any) -> None:
        """Run a callback, and count an exception as a drop, so that no message kills the node."""
        try:
            callback(*arguments)
        except RejectedError as error:
            self.drops.add(error.cause, str(error))
        except Exception as error:
            self.on_failure(error)

    def on_failure(self, error: Exception) -> None:
        """Handle an unexpected exception of a callback."""
        self.drops.add("internal_error", repr(error))

    def begin(self) -> None:
        """Start the node once it is built. This guards all its services, rclpy's own too."""
        for service in self.services:
            service.callback = partial(self._serve_guarded, service.callback)

    def _serve_guarded(
        self, callback: Callable[[Any, Any], Any], request: Any, response: Any
    ) -> Any:
        try:
            return callback(request, response)
        except Exception as error:
            self.drops.add("bad_request", repr(error))
            return response  # Its default fields mean failure.

    def step_publisher(self, message_type: Any, name: str, profile: QoSProfile) -> Any:
        """Return a publisher whose messages a lockstep counts. In one, its QoS is lossless."""
        is_lockstep = self.listener.lossless_only
        return self.create_publisher(message_type, name, qos.LOSSLESS if is_lockstep else profile)

    def listen(self, name: str, types: tuple[str, ...], callback: Callable[[Any], None]) -> None:
        """Subscribe a guarded callback, once the topic has a publisher of one of the types."""
        self.listener.want(name, types, partial(self.call_guarded, callback))

    def warn_throttled(self, kind: str, detail: str) -> None:
        """Log a warning at once, and further ones of its kind with exponential backoff."""
        if kind == OUT_OF_RANGE:  # It is normal for a range sensor to see nothing.
            return
        now = time.monotonic()
        silent_until, interval, suppressed = self._throttles.get(kind, _Throttle())
        if now < silent_until:
            self._throttles[kind] = _Throttle(silent_until, interval, suppressed + 1)
            return
        if now > silent_until + _MAX_LOG_INTERVAL:  # The fault had ended, and this is a new one.
            interval = _MIN_LOG_INTERVAL
        self._throttles[kind] = _Throttle(now + interval, min(2 * interval, _MAX_LOG_INTERVAL))
        repeats = f" (and {suppressed} more)" if suppressed else ""
        self.get_logger().warning(f"{kind}: {detail}{repeats}")

    def status(self) -> tuple[list[str], Mapping[str, Any]]:
        """Return the current problems, and the keys and values for `/diagnostics`."""
        return [], {}

    @property
    def has_diagnostics_subscriber(self) -> bool:
        return bool(self._diagnostics.get_subscription_count())

    def _publish_diagnostics(self) -> None:
        problems, values = self.status()
        problems += self.drops.warnings.values()
        drop_counts = self.drops.counts.items()
        faults = sum(count for cause, count in drop_counts if cause not in _ROUTINE_DROPS)
        if faults > self._reported_faults:
            problems.append(f"{faults - self._reported_faults} messages dropped")
        self._reported_faults = faults

        values = {**values, "scenario": self._scenario_path}
        values |= {f"dropped_{cause}": count for cause, count in drop_counts}
        status = diagnostic_status(
            self.get_fully_qualified_name(),
            [(key, _diagnostic_text(value)) for key, value in values.items()],
            level=DiagnosticStatus.WARN if problems else DiagnosticStatus.OK,
            hardware_id=self.get_namespace(),
            message="; ".join(problems) or "OK",
        )
        self._diagnostics.publish(diagnostic_array(self.now(), "", [status]))

    def close(self) -> None:
        """Save or finish whatever must be complete when the process ends."""


def parameter_entry(name: str, value: Any) -> Entry:
    """Wrap a ROS parameter's value so that it is checked like a scenario's. Arrays become lists."""
    is_array = hasattr(value, "__iter__") and not isinstance(value, str)
    return Entry(list(value) if is_array else value, "", f"parameter {name}")


def _diagnostic_text(value: Any) -> str:
    if value is None:
        return ""
    return short(value, 4) if isinstance(value, float) else str(value)


def _fastest_executor() -> Any:
    """Return the events executor if rclpy has it, as many subscriptions do not slow it down."""
    with suppress(ImportError):
        from rclpy.experimental import EventsExecutor

        return EventsExecutor()
    return SingleThreadedExecutor()


def run(make_node: Callable[[], Any]) -> int:
    """Make a node, which has `begin`, `is_done` and `close`, and spin it until done or stopped.

    Returns the exit code: 0, or 2 after printing one message if the input is bad.
    """
    received_signals: list[int] = []
    for stop_signal in stop_signals():
        signal.signal(stop_signal, lambda number, _: received_signals.append(number))
    try:
        check_log_folder()
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node = make_node()
        executor = _fastest_executor()
        try:
            node.begin()
            executor.add_node(node)
            gc.freeze()  # A full collection over all that is loaded would stall a step for 0.1 s.
            while not received_signals and not node.is_done:
                executor.spin_once(timeout_sec=0.1)
        finally:
            gc.unfreeze()  # Or DDS would never be freed, and would leave its shared memory behind.
            node.close()
            executor.shutdown()
            node.destroy_node()
    except InputError as error:
        print(f"sensorsel: {error}", file=sys.stderr)
        return 2
    finally:
        rclpy.try_shutdown()
    return 0
