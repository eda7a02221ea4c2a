"""The selector's parameters, its per-sensor services and its energy file."""

from functools import partial
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.parameter import Parameter
from std_srvs.srv import SetBool

from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.integer import FEASIBILITY_SECONDS
from sensorsel_ros.ros.base import BaseNode, parameter_entry
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.sensors import find_sensors
from sensorsel_ros.selector.selector import Selector, check_plannable

_UNSET = -1  # ROS parameters have no null.

# The parameters that can be set at run time, with their descriptions. The first replace keys of the
# scenario's `selection`.
_SELECTION_PARAMETERS = {
    "count": "Sensors awake in each step: one number, or one per step. -1 leaves it free.",
    "budget": "Default for a sensor's activations in any window of horizon steps. -1 is no limit.",
    "links": "The most exchanges with targets in a step. -1 plans sensors alone.",
    "method": "How to plan: auto, search, exact, sdp, lp, random and so on.",
    "objective": "What to optimise: average, final, logdet or information.",
    "max_error": "Metres of error to keep within, with as few sensors as will do. -1 is no limit.",
    "lifetime": "Seconds, from the first plan, that the batteries must last. -1 is no limit.",
}
_LIVE_PARAMETERS = {
    **_SELECTION_PARAMETERS,
    "disabled": "Ids or patterns of sensors to keep asleep.",
    "time_limit": "Seconds to plan in. 0 is about half of what is left of the step.",
}


class SelectorSettings:
    """Builds the selector from a node's parameters, and keeps it in line with them."""

    def __init__(self, node: BaseNode) -> None:
        self._node = node
        scenario = node.scenario
        self._path = node.state_file(
            "energy_file",
            "Where spent energy is kept. Empty is under ROS_HOME; none keeps nothing.",
        )
        ledger = None
        if self._path:
            ledger = Ledger.load(self._path, scenario, node.get_logger().warning)
        self.selector = Selector(scenario, ledger, node.drops)
        self.time_limit = 0.0  # seconds; 0 is none

        defaults = _defaults(scenario)
        entries = {
            name: node.setting(name, defaults[name], description, live=True)
            for name, description in _LIVE_PARAMETERS.items()
        }
        self._apply(entries, FEASIBILITY_SECONDS)

        limit = node.setting(
            "per_sensor_limit",
            64,
            "Up to this many sensors, each gets an active topic and an enable service.",
        ).integer()
        sensors = scenario.catalogue.sensors
        self.sensors_with_topics = sensors if len(sensors) <= limit else ()  # and services
        for index, sensor in enumerate(self.sensors_with_topics):
            node.create_service(SetBool, f"{sensor.prefix}/enable", partial(self._on_enable, index))
        node.add_on_set_parameters_callback(self._on_parameters)
        if self._path:
            node.get_logger().info(f"energy is kept in {self._path}")

    def save_energy(self) -> None:
        try:
            if self._path:
                self.selector.ledger.save(self._path)
        except (InputError, OSError) as error:
            self._node.drops.add("energy_file", str(error))

    def _apply(self, entries: dict[str, Entry], seconds: float) -> None:
        """Check parameters, and take either all or none. Raises InputError.

        The search for a schedule that meets the new limits may take up to `seconds`.
        """
        selector = self.selector
        scenario = selector.scenario
        changes: dict[str, Any] = {}
        for name, entry in entries.items():
            if name in _SELECTION_PARAMETERS and entry:
                changes[name] = None if entry.value == _UNSET else entry.value
        if changes:
            scenario = scenario.with_selection(**changes)
            if not check_plannable(scenario, seconds):
                self._node.warn_throttled(
                    "undecided", "no schedule was found yet; the limits may clash"
                )
        disabled = selector.disabled
        if "disabled" in entries:
            disabled = _matching_sensors(entries["disabled"], scenario.catalogue.index)
        time_limit = self.time_limit
        if "time_limit" in entries:
            time_limit = entries["time_limit"].number(0.0, least=0)

        enabled_again = set(selector.disabled) - set(disabled)
        selector.health.clear(*enabled_again)
        selector.scenario = scenario
        selector.disabled = disabled
        self.time_limit = time_limit

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        for parameter in parameters:
            if parameter.value is None:
                reason = f"{parameter.name} cannot be deleted; set it to another value"
                return SetParametersResult(successful=False, reason=reason)
        entries = {
            parameter.name: parameter_entry(parameter.name, parameter.value)
            for parameter in parameters
        }
        # ROS wants the answer on this thread, so the check may take only part of a step.
        seconds = min(self._node.scenario.motion.dt / 4, 1.0)
        try:
            self._apply(entries, seconds)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _on_enable(
        self, sensor: int, request: SetBool.Request, response: SetBool.Response
    ) -> SetBool.Response:
        """Enable or disable a sensor through the parameter `disabled`, so that the two agree."""
        ids = self._node.scenario.sensor_ids
        disabled = set(self.selector.disabled)
        if request.data:
            disabled.discard(sensor)
        else:
            disabled.add(sensor)
        names = [ids[index] for index in sorted(disabled)]
        (result,) = self._node.set_parameters([Parameter("disabled", value=names or [""])])
        response.success = result.successful
        response.message = result.reason or f"{ids[sensor]} is {'in' if request.data else 'out'}"
        return response


def _defaults(scenario: Scenario) -> dict[str, Any]:
    """Return the default of each of `_LIVE_PARAMETERS`, which is the scenario's value if any."""
    selection = scenario.selection
    counts = list(selection.count or [_UNSET])
    return {
        "count": counts if len(set(counts)) > 1 else counts[0],
        "budget": _UNSET if selection.budget is None else selection.budget,
        "links": selection.links or _UNSET,
        "method": selection.method,
        "objective": selection.objective,
        "max_error": selection.max_error or float(_UNSET),
        "lifetime": selection.lifetime or float(_UNSET),
        "disabled": [""],  # ROS cannot tell the type of an empty list.
        "time_limit": 0.0,
    }


def _matching_sensors(entry: Entry, index: dict[str, int]) -> list[int]:
    """Return the sensors that match an id or a pattern, or any of a list of them."""
    patterns = entry.items() if entry.is_list else [entry]
    sensors: set[int] = set()
    for pattern in patterns:
        if pattern:
            sensors.update(find_sensors(pattern, index))
    return sorted(sensors)
