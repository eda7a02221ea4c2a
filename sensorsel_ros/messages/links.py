"""The `links` topics: a command's slots on the radio channel, as a `DiagnosticArray`.

That is the one standard message that lists pairs of names. It has a status for each step, whose
`name` is that step's seconds after the header's stamp. The status's `values` are the step's slots
in their order.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.activation import announces_links, command_from_message
from sensorsel_ros.messages.basics import nanoseconds
from sensorsel_ros.messages.diagnostics import diagnostic_array, diagnostic_status
from sensorsel_ros.model.events import EMISSION, MAX_HORIZON, Command, Slot, Slots
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

Links = tuple[int, tuple[Slots, ...]]
"""The first step of a command, and the slots of each of its steps."""

_Pairs = Iterable[tuple[str, str]]


def may_have_links(scenario: Scenario) -> bool:
    """Tell whether a scenario's commands can have links, which needs labelled targets."""
    return bool(scenario.targets and scenario.targets.listed)


def links_to_message(network: Network, command: Command) -> Any:
    """Return all slots, for a gateway. Each is a pair of its sensor's id and its target's name."""
    steps = [
        [(_sensor_id(network, slot), slot.target) for slot in slots] for slots in command.slots
    ]
    return _steps_to_message(network, command.first, steps)


def target_links_to_message(network: Network, command: Command, target: str) -> Any:
    """Return one target's slots. Each is a pair of its sensor's id and its index in the step."""
    steps = []
    for slots in command.slots:
        pairs = [
            (_sensor_id(network, slot), str(index))
            for index, slot in enumerate(slots)
            if slot.target == target
        ]
        steps.append(pairs)
    return _steps_to_message(network, command.first, steps)


def _sensor_id(network: Network, slot: Slot) -> str:
    return "" if slot.sensor == EMISSION else network.catalogue.ids[slot.sensor]


def _steps_to_message(network: Network, first: int, steps: Sequence[_Pairs]) -> Any:
    period = network.motion.period
    statuses = [
        diagnostic_status(str(steps_ahead * period / NANOSECONDS), pairs)
        for steps_ahead, pairs in enumerate(steps)
    ]
    return diagnostic_array(first * period, network.frame, statuses)


def slots_from_message(scenario: Scenario, message: Any) -> Links:
    """Read what `links_to_message` gave. Raises RejectedError if a sensor is unknown."""
    assert scenario.targets is not None
    index = {"": EMISSION, **scenario.catalogue.index}
    steps = []
    for status in message.status[:MAX_HORIZON]:
        slots = []
        for pair in status.values:
            if pair.key not in index:
                raise RejectedError("unknown_id", f"a link names the unknown id '{pair.key[:80]}'")
            slots.append(Slot(index[pair.key], scenario.targets.name_of(pair.value)))
        steps.append(tuple(slots))
    first = scenario.motion.step_of(nanoseconds(message.header.stamp))
    return first, tuple(steps)


class CommandReader:
    """Joins each `activation` that announces links with its `links`. Either may come first."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.expects_links = may_have_links(scenario)
        self._command: Command | None = None  # waits for its links
        self._links: Links | None = None  # wait for their command

    def activation(self, message: Any, now: int = 0) -> Command | None:
        """Take in an `activation`, and return its command unless that still lacks its links."""
        self._command = None  # Even a malformed activation ends the wait of the one before.
        command = command_from_message(self._scenario.network, message, now)
        if not (self.expects_links and announces_links(message)):
            return command
        self._command = command
        return self._take_if_complete()

    def links(self, message: Any) -> Command | None:
        """Take in a `links`, and return the command that it completes, if any."""
        self._links = slots_from_message(self._scenario, message)
        return self._take_if_complete()

    def _take_if_complete(self) -> Command | None:
        if self._command is None or self._links is None:
            return None
        first, slots = self._links
        if first != self._command.first:
            return None
        command = replace(self._command, slots=slots)
        self._command = None
        self._links = None
        return command
