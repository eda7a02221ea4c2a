"""A `/clock` that moves on only when the nodes have answered, so a busy host changes nothing.

One thing still goes by the wall: the selector's solver has a deadline, and after it the last plan
stays in force. So a test steps until a new choice appears, and only then is strict about it.
"""

from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from live import stamp_of
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from trajectory_msgs.msg import JointTrajectory

LATCHED = QoSProfile(depth=200, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def time_of(nanoseconds):
    return Time(sec=nanoseconds // 10**9, nanosec=nanoseconds % 10**9)


class SimulatedClock:
    """Takes the nodes of a graph through time, one step after another.

    Between steps it rests at mid-step. By then fusion has closed the step, with its readings or
    without, and the selector has planned the next one.
    """

    def __init__(self, graph, dt=0.1, *, several_targets=False):
        self.period = round(dt * 10**9)
        self.step = 100
        self.now = self.step * self.period + self.period // 2
        self.plans = graph.collect(JointTrajectory, "activation", LATCHED)
        self.truths = graph.collect(Odometry if several_targets else PoseStamped, "ground_truth")
        state_topic = "targets/state" if several_targets else "target/state"
        self._states = graph.collect(PointCloud2, state_topic, LATCHED)
        self._diagnostics = graph.collect(DiagnosticArray, "/diagnostics")
        self._publisher = graph.node.create_publisher(Clock, "/clock", 10)
        self._graph = graph
        self._programs = {}  # of the running nodes, by node name
        self._clients = {}  # for `flush`, of those nodes that have the time

    def start(self, program, scenario, *arguments, name=None, **parameters):
        """Start a node on this clock, and return its process. Time stands still until it is up."""
        name = name or program
        self._programs[name] = program
        if program == "sensor_field":
            parameters["patience"] = 3600  # Or it would give up on a node that is slow to start.
        rename = ("-r", f"__node:={name}")
        return self._graph.start(
            program, scenario, *rename, *arguments, use_sim_time=True, **parameters
        )

    def follow(self, name):
        """Let a node catch up after each step, such as a driver that `start` cannot run."""
        service = f"{name}/get_parameters"
        self._clients[name] = self._graph.node.create_client(GetParameters, service)

    def forget(self, name):
        """Wait no more for a node, which the test has stopped."""
        del self._programs[name]
        self._graph.node.destroy_client(self._clients.pop(name))

    def wait_for_nodes(self):
        """Wait until every new node has the time, and the selector has planned the next step."""
        for name in [name for name in self._programs if name not in self._clients]:
            self._graph.wait(lambda name=name: "no clock" not in self.diagnostics(name)["message"])
            self.follow(name)
        self._wait_for_plan()

    def stamped(self, message, frame="map"):
        """Give a message the clock's time and a frame."""
        message.header.stamp = time_of(self.now)
        message.header.frame_id = frame
        return message

    def set(self, now, until=lambda: True):
        """Show a time until a condition holds. Nodes take `/clock` best effort, so it repeats."""
        self.now = now
        self._publish()
        return self._graph.wait(until, self._publish)

    def advance(self, send=None):
        """Do one step. `send` publishes the test's own messages, at the step's time."""
        self.begin_step()
        if send:
            send()
        self.end_step()

    def begin_step(self):
        """Go to the next step's time, and let the simulated sensors measure."""
        self.wait_for_nodes()
        self.step += 1
        self.set(self.step * self.period)
        if self.truths:  # The field has begun.
            self.set(self.now, lambda: stamp_of(self.truths[-1]) == self.now)
            self.flush("sensor_field")

    def end_step(self):
        """Go to mid-step, and wait for the step's estimates and the next step's plan."""
        stamp = self.step * self.period
        fusing = self._count("fusion")

        def is_fused():
            return sum(stamp_of(state) == stamp for state in self._states) >= fusing

        self.set(stamp + self.period // 2, is_fused)
        self._states.clear()
        self._wait_for_plan()
        # The selector first: once it answers, its plan has been sent to all the others.
        for name in sorted(self._clients, key=lambda name: name != "selector"):
            self.flush(name)

    def run(self, steps, send=None):
        """Do so many steps."""
        for _ in range(steps):
            self.advance(send)

    def until(self, condition, send=None):
        """Do steps until a condition holds, and return its value."""
        return self._graph.wait(condition, lambda: self.advance(send))

    def go_back(self, step):
        """Jump back to the middle of an earlier step, as when a bag is played again."""
        self.step = step
        self.now = step * self.period + self.period // 2
        self.plans.clear()
        for name in self._programs:
            self.diagnostics(name)  # It has the time.
            self.diagnostics(name)  # It has acted on it.
        self._wait_for_plan()

    def diagnostics(self, name):
        """Return the values that a node reports after all that has happened so far."""
        self._diagnostics.clear()
        now = self.now + 1  # No earlier report can bear this stamp.

        def report():
            reports = (m.status[0] for m in self._diagnostics if stamp_of(m) == now)
            return next((status for status in reports if status.name == f"/{name}"), None)

        status = self.set(now, report)
        return {"message": status.message, **{pair.key: pair.value for pair in status.values}}

    def flush(self, name):
        """Wait until a node has dealt with what it was sent: it answers a call after that."""
        replies = []
        self._graph.wait(
            lambda: any(reply.done() for reply in replies),
            lambda: replies.append(self._clients[name].call_async(GetParameters.Request())),
        )

    def _publish(self):
        self._publisher.publish(Clock(clock=time_of(self.now)))

    def _count(self, program):
        return list(self._programs.values()).count(program)

    def _wait_for_plan(self):
        if self._count("selector"):
            wanted = (self.step + 1) * self.period
            self.set(self.now, lambda: self.plans and stamp_of(self.plans[-1]) >= wanted)
