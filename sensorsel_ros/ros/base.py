"""What every node shares: parameters, guarded callbacks, a quiet log, diagnostics and `main`."""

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
from typing import Any, ClassVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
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
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.environment import check_log_folder, ros_home, stop_signals
from sensorsel_ros.ros.listener import Listener
from sensorsel_ros.scenario.scenario import load_scenario
from sensorsel_ros.tracking.readings import OUT_OF_RANGE

_FIRST_QUIET, _LONGEST_QUIET = 5.0, 300.0  # seconds between log lines of one kind


class BaseNode(Node):  # type: ignore[misc]
    """A node with a scenario."""

    ROUTINE: ClassVar[tuple[str, ...]] = (
        "inactive",
        "outlier",
        "zero",
        "biased",
        "repeated",
        "stray",
        OUT_OF_RANGE,
    )
    """Drops that are no fault, or whose sensor diagnostics name if they last."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.is_done = False
        self._quiet: dict[str, tuple[float, float, int]] = {}
        self._reported = 0
        self.drops = Drops(self.complain)
        path = self.setting("scenario", "", "Path of the scenario file.")
        if not path:
            raise path.error("is missing; start the node with -p scenario:=FILE")
        self.scenario = load_scenario(path.text())
        self._scenario_path = str(Path(self.scenario.source).resolve())
        self.period = self.scenario.motion.period
        self.listener = Listener(self, self.drops)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self.every(0.1, self.listener.poll)
        self.every(1.0, self._publish_diagnostics)

    def setting(self, name: str, default: Any, description: str, *, live: bool = False) -> Entry:
        """Declare a parameter of any type, so that 2 will do for 2.0, and return it to be read."""
        descriptor = ParameterDescriptor(
            description=description, read_only=not live, dynamic_typing=True
        )
        return self.entry(name, self.declare_parameter(name, default, descriptor).value)

    @staticmethod
    def entry(name: str, value: Any) -> Entry:
        is_list = hasattr(value, "__iter__") and not isinstance(value, str)
        return Entry(list(value) if is_list else value, "", f"parameter {name}")

    def text(self, name: str, description: str) -> str:
        """Declare and read a parameter of text, which is empty by default."""
        return self.setting(name, "", description).text("")

    def flag(self, name: str, description: str, *, default: bool = False) -> bool:
        entry = self.setting(name, default, description)
        return Entry(str(entry.value), "", entry.key).choice(("true", "false")) == "true"

    def state_file(self, name: str, description: str, *, has_default: bool = True) -> Path | None:
        """Declare and read a file that outlives the node. Each node and scenario has its own."""
        if given := self.text(name, description):
            return None if given == "none" else Path(given).expanduser()
        domain = os.environ.get("ROS_DOMAIN_ID", "0")
        owner = self.get_fully_qualified_name().replace("/", ".")
        scenario = sha256(os.fsencode(self._scenario_path)).hexdigest()[:12]
        return (
            ros_home() / "sensorsel" / f"{domain}{owner}-{scenario}.json" if has_default else None
        )

    def now(self) -> int:
        """Return the ROS time in nanoseconds, 0 until a simulated clock has spoken."""
        return int(self.get_clock().now().nanoseconds)

    def every(self, seconds: float, callback: Callable[[], None], *, steady: bool = True) -> None:
        """Call back by the wall clock, even while simulated time stands still, or by ROS time."""
        clock = Clock(clock_type=ClockType.STEADY_TIME) if steady else None
        self.create_timer(seconds, lambda: self.guarded(callback), clock=clock)

    def guarded(self, callback: Callable[..., None], *arguments: Any) -> None:
        """Run a callback so that no message can kill the node."""
        try:
            callback(*arguments)
        except RejectedError as error:
            self.drops.add(error.cause, str(error))
        except Exception as error:
            self.on_failure(error)

    def on_failure(self, error: Exception) -> None:
        self.drops.add("internal_error", repr(error))

    def begin(self) -> None:
        """Start once built. From now on no request, to rclpy's services or ours, kills the node."""
        for service in self.services:
            service.callback = partial(self._answer, service.callback)

    def _answer(self, callback: Callable[[Any, Any], Any], request: Any, response: Any) -> Any:
        try:
            return callback(request, response)
        except Exception as error:
            self.drops.add("bad_request", repr(error))
            return response  # Its fields say no by default.

    def step_publisher(self, kind: Any, name: str, profile: QoSProfile) -> Any:
        """Return a publisher that a lockstep counts on, and that then loses nothing."""
        is_lockstep = self.listener.lossless_only
        return self.create_publisher(kind, name, qos.LOSSLESS if is_lockstep else profile)

    def listen(self, name: str, types: tuple[str, ...], callback: Callable[[Any], None]) -> None:
        self.listener.want(name, types, lambda message: self.guarded(callback, message))

    def complain(self, kind: str, detail: str) -> None:
        """Log a warning at once, and its repeats at ever longer intervals."""
        if kind == OUT_OF_RANGE:  # A ranger that sees nothing is doing its job.
            return
        now = time.monotonic()
        until, quiet, held = self._quiet.get(kind, (0.0, _FIRST_QUIET, 0))
        if now < until:
            self._quiet[kind] = until, quiet, held + 1
            return
        quiet = _FIRST_QUIET if now > until + _LONGEST_QUIET else quiet
        self._quiet[kind] = now + quiet, min(2 * quiet, _LONGEST_QUIET), 0
        self.get_logger().warning(f"{kind}: {detail}" + (f" (and {held} more)" if held else ""))

    def status(self) -> tuple[list[str], Mapping[str, Any]]:
        """Return what is wrong just now, and figures for `/diagnostics`."""
        return [], {}

    @property
    def is_diagnosed(self) -> bool:
        return bool(self._diagnostics.get_subscription_count())

    def _publish_diagnostics(self) -> None:
        problems, values = self.status()
        problems += self.drops.warnings.values()
        faults = sum(n for cause, n in self.drops.counts.items() if cause not in self.ROUTINE)
        if faults > self._reported:
            problems.append(f"{faults - self._reported} messages dropped")
        self._reported = faults
        values = {**values, "scenario": self._scenario_path}
        values |= {f"dropped_{cause}": n for cause, n in self.drops.counts.items()}
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if problems else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name(),
            hardware_id=self.get_namespace(),
            message="; ".join(problems) or "OK",
            values=[KeyValue(key=key, value=_shown(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def close(self) -> None:
        """Finish whatever must be whole when the process ends."""


def _shown(value: Any) -> str:
    return "" if value is None else short(value, 4) if isinstance(value, float) else str(value)


def _executor() -> Any:
    """The events executor does not slow down with the number of subscriptions."""
    with suppress(ImportError):
        from rclpy.experimental import EventsExecutor

        return EventsExecutor()
    return SingleThreadedExecutor()


def run(make: Callable[[], Any]) -> int:
    """Spin a node, which has `begin`, `is_done` and `close`. Bad input exits 2 with one message."""
    stops: list[int] = []
    for number in stop_signals():
        signal.signal(number, lambda received, _: stops.append(received))
    try:
        check_log_folder()
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node, executor = make(), _executor()
        try:
            node.begin()
            executor.add_node(node)
            gc.freeze()  # A full collection over all that is loaded would stall a step for 0.1 s.
            while not stops and not node.is_done:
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
