"""A command's slots, as a `DiagnosticArray`: the one standard message that lists pairs of names.

It has a status for each step, whose `name` is that step's seconds after the header's stamp. The
status's `values` are the step's slots in their order.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.activation import announces_links, command_from_message
from sensorsel_ros.messages.basics import header, make, nanoseconds
from sensorsel_ros.model.events import EMISSION, MAX_HORIZON, Command, Slot, Slots
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_Pairs = Iterable[tuple[str, str]]


def links_to_message(network: Network, command: Command) -> Any:
    """Return the whole list, for a gateway. A slot is its sensor's id, and its target's name."""
    steps = [
        [(_sensor_id(network, slot), slot.target) for slot in slots] for slots in command.slots
    ]
    return _message(network, command.first, steps)


def own_links_to_message(network: Network, command: Command, name: str) -> Any:
    """Return one target's part. A slot is its sensor's id, and its place in the step, from 0."""
    steps = [
        [(_sensor_id(network, slot), str(n)) for n, slot in enumerate(slots) if slot.target == name]
        for slots in command.slots
    ]
    return _message(network, command.first, steps)


def _sensor_id(network: Network, slot: Slot) -> str:
    return "" if slot.sensor == EMISSION else network.catalogue.ids[slot.sensor]


def _message(network: Network, first: int, steps: Sequence[_Pairs]) -> Any:
    period = network.motion.period
    statuses = [
        make(
            "diagnostic_msgs/msg/DiagnosticStatus",
            name=str(ahead * period / NANOSECONDS),
            values=[make("diagnostic_msgs/msg/KeyValue", key=key, value=one) for key, one in pairs],
        )
        for ahead, pairs in enumerate(steps)
    ]
    stamped = header(first * period, network.frame)
    return make("diagnostic_msgs/msg/DiagnosticArray", header=stamped, status=statuses)


def slots_from_message(scenario: Scenario, message: Any) -> tuple[int, tuple[Slots, ...]]:
    """Read what `links_to_message` gave, and return its first step and each step's slots."""
    assert scenario.targets is not None
    index = {"": EMISSION, **scenario.catalogue.index}
    steps = []
    for status in message.status[:MAX_HORIZON]:
        slots = []
        for pair in status.values:
            if pair.key not in index:
                raise RejectedError("unknown_id", f"a link names '{pair.key[:80]}', who is unknown")
            slots.append(Slot(index[pair.key], scenario.targets.name_of(pair.value)))
        steps.append(tuple(slots))
    return scenario.motion.step_of(nanoseconds(message.header.stamp)), tuple(steps)


class CommandReader:
    """Joins each `activation` that announces links with its `links`. Either may come first."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.expects_links = bool(scenario.targets and scenario.targets.listed)
        self._waiting: Command | None = None
        self._links: tuple[int, tuple[Slots, ...]] | None = None  # as `slots_from_message` gives

    def activation(self, message: Any, now: int = 0) -> Command | None:
        """Take in an `activation`, and return its command unless that still lacks its links."""
        self._waiting = None
        command = command_from_message(self._scenario.network, message, now)
        if not (self.expects_links and announces_links(message)):
            return command
        self._waiting = command
        return self._joined()

    def links(self, message: Any) -> Command | None:
        """Take in a `links`, and return the command that it completes, if any."""
        self._links = slots_from_message(self._scenario, message)
        return self._joined()

    def _joined(self) -> Command | None:
        if not (self._waiting and self._links and self._links[0] == self._waiting.first):
            return None
        command = replace(self._waiting, slots=self._links[1])
        self._waiting = self._links = None
        return command
