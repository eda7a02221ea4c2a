"""The barrier that makes `--rate max` repeatable.

In a lockstep there is no clock. The simulator or player calls on the selector to plan a step, and
then on the fusion node to fuse it. DDS does not order messages across topics. So each call says how
many messages its node has been sent in all, and the node acts only once it has received that many.
"""

from collections import deque
from collections.abc import Callable

from std_msgs.msg import Int64MultiArray

from sensorsel_ros.ros.base import BaseNode

TOPIC = "lockstep"
PLAN, FUSE = 0, 1  # the actions
DESCRIPTION = "Take steps from the simulator or player, not from a clock, so that runs repeat."


def call(action: int, step: int, message_count: int) -> Int64MultiArray:
    """Return the call to act on a step once so many messages have arrived."""
    return Int64MultiArray(data=[action, step, message_count])


class Barrier:
    """Calls `act(step)` for each call of one action, when its messages have all been counted."""

    def __init__(self, node: BaseNode, action: int, act: Callable[[int], None]) -> None:
        self._action = action
        self._act = act
        self._calls: deque[tuple[int, int]] = deque()  # a step, and the messages that it needs
        self._received = 0
        node.listener.want(TOPIC, ("std_msgs/msg/Int64MultiArray",), self._on_call)

    def count(self) -> None:
        """Note one more message."""
        self._received += 1
        self._release()

    def _on_call(self, message: Int64MultiArray) -> None:
        if len(message.data) != 3:
            return
        action, step, message_count = message.data
        if action == self._action:
            self._calls.append((step, message_count))
            self._release()

    def _release(self) -> None:
        while self._calls:
            step, message_count = self._calls[0]
            if self._received < message_count:
                return
            self._calls.popleft()
            self._act(step)
