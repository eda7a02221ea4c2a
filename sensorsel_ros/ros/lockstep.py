"""The barrier that makes `--rate max` repeatable.

DDS does not order messages across topics. So whoever plays the sensors says on `lockstep` how many
messages it has sent in all, and a node acts only once it has received that many.
"""

from collections import deque
from collections.abc import Callable

from std_msgs.msg import Int64MultiArray

from sensorsel_ros.ros.base import BaseNode

TOPIC = "lockstep"
PLAN, FUSE = 0, 1
DESCRIPTION = "Take steps from the simulator or player, not from a clock, so that runs repeat."


def call(action: int, step: int, messages: int) -> Int64MultiArray:
    """Return the call to act on a step once so many messages are in."""
    return Int64MultiArray(data=[action, step, messages])


class Barrier:
    """Calls `act(step)` for each call of one kind, when its messages have all been counted."""

    def __init__(self, node: BaseNode, action: int, act: Callable[[int], None]) -> None:
        self._action, self._act = action, act
        self._calls: deque[tuple[int, int]] = deque()
        self._received = 0
        node.listener.want(TOPIC, ("std_msgs/msg/Int64MultiArray",), self._on_call)

    def count(self) -> None:
        """Note one more message."""
        self._received += 1
        self._release()

    def _on_call(self, message: Int64MultiArray) -> None:
        if len(message.data) == 3 and message.data[0] == self._action:
            self._calls.append((message.data[1], message.data[2]))
            self._release()

    def _release(self) -> None:
        while self._calls and self._calls[0][1] <= self._received:
            self._act(self._calls.popleft()[0])
