"""Real nodes as processes, and a probe node in the test, in a domain of their own."""

import subprocess
import sys
import time
from importlib.util import find_spec

import pytest
import yaml
from live import PATIENCE, stop

from sensorsel_ros.cli.live import node_environment, reserve_domain


class Graph:
    def __init__(self, domain, folder):
        import rclpy
        from rclpy.executors import SingleThreadedExecutor

        self.folder, self.environment, self.processes = folder, node_environment(domain), []
        self._context = rclpy.Context()
        self._context.init(args=[], domain_id=domain)
        self.node = rclpy.create_node("probe", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)

    def run(self, *command):
        path = self.folder / f"log{len(self.processes)}.txt"
        with path.open("w") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                env=self.environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        process.log = path.read_text
        self.processes.append(process)
        return process

    def start(self, executable, scenario, *arguments, **parameters):
        path = self.folder / f"parameters{len(self.processes)}.yaml"
        path.write_text(
            yaml.safe_dump({"/**": {"ros__parameters": {"scenario": str(scenario), **parameters}}})
        )
        program = (sys.executable, "-m", "sensorsel_ros.programs", executable)
        return self.run(*program, "--ros-args", *arguments, "--params-file", path)

    def wait(self, condition, each=None):
        """Spin until the condition holds, and return its value. `each` runs 20 times a second."""
        end, due = time.monotonic() + PATIENCE, 0.0
        while not (value := condition()):
            assert time.monotonic() < end, "\n".join(process.log() for process in self.processes)
            if each and time.monotonic() > due:
                due = time.monotonic() + 0.05
                each()
            self._executor.spin_once(timeout_sec=0.01)
        return value

    def more(self, messages, count, each=None):
        """Wait for so many further messages, and return them."""
        start = len(messages)
        self.wait(lambda: len(messages) >= start + count, each)
        return messages[start:]

    def collect(self, kind, topic, qos=200):
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def publisher(self, kind, topic, qos=50, listeners=1):
        publisher = self.node.create_publisher(kind, topic, qos)
        self.wait(lambda: publisher.get_subscription_count() >= listeners)
        return publisher

    def call(self, kind, name, **fields):
        client = self.node.create_client(kind, name)
        self.wait(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.wait(future.done)
        return future.result()

    def set(self, node, **values):
        from rcl_interfaces.srv import SetParametersAtomically
        from rclpy.parameter import Parameter

        parameters = [
            Parameter(name, value=value).to_parameter_msg() for name, value in values.items()
        ]
        return self.call(
            SetParametersAtomically, f"{node}/set_parameters_atomically", parameters=parameters
        ).result

    def diagnostics(self):
        """Return a live view: node name to its latest values."""
        from diagnostic_msgs.msg import DiagnosticArray

        view = {"/selector": {}, "/fusion": {}}

        def note(message):
            for status in message.status:
                view[status.name] = {
                    "message": status.message,
                    **{v.key: v.value for v in status.values},
                }

        self.node.create_subscription(DiagnosticArray, "/diagnostics", note, 50)
        return view

    def stamped(self, message, frame="map"):
        message.header.stamp, message.header.frame_id = self.node.get_clock().now().to_msg(), frame
        return message

    def clock(self, dt=0.1, **options):
        """Return a simulated clock for the nodes that are started through it."""
        from ros.simulated_clock import SimulatedClock

        return SimulatedClock(self, dt, **options)

    def close(self):
        stop(self.processes)
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()
        for process in self.processes:
            assert "Traceback" not in process.log()
            assert "internal_error" not in process.log()


@pytest.fixture(autouse=True)
def _needs_ros():
    if find_spec("rclpy") is None:
        pytest.skip("rclpy is not installed")


@pytest.fixture
def graph(tmp_path):
    with reserve_domain() as domain:
        graph = Graph(domain, tmp_path)
        yield graph
        graph.close()
