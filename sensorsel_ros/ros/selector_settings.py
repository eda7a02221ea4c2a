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
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.scenario.sensors import find_sensors
from sensorsel_ros.selector.selector import Selector, check_plannable

_UNSET = -1  # ROS parameters have no null.
_SELECTION = {
    "count": "Sensors awake in each step: one number, or one per step. -1 leaves it free.",
    "budget": "Default for a sensor's activations in any window of horizon steps. -1 is no limit.",
    "links": "The most exchanges with targets in a step. -1 plans sensors alone.",
    "method": "How to plan: auto, search, exact, sdp, lp, random and so on.",
    "objective": "What to optimise: average, final, logdet or information.",
    "max_error": "Metres of error to keep within, with as few sensors as will do. -1 is no limit.",
    "lifetime": "Seconds, from the first plan, that the batteries must last. -1 is no limit.",
}
_LIVE = {
    **_SELECTION,
    "disabled": "Ids or patterns of sensors to keep asleep.",
    "time_limit": "Seconds to plan in. 0 is about half of what is left of the step.",
}


class SelectorSettings:
    """Builds the selector from a node's parameters, and keeps it in line with them."""

    def __init__(self, node: BaseNode) -> None:
        self._node, scenario = node, node.scenario
        self._path = node.state_file(
            "energy_file",
            "Where spent energy is kept. Empty is under ROS_HOME; none keeps nothing.",
        )
        ledger = (
            Ledger.load(self._path, scenario, node.get_logger().warning) if self._path else None
        )
        self.selector = Selector(scenario, ledger, node.drops)
        self.time_limit = 0.0
        selection = scenario.selection
        counts = list(selection.count or [_UNSET])
        defaults = {
            "count": counts if len(set(counts)) > 1 else counts[0],
            "budget": _UNSET if selection.budget is None else selection.budget,
            "links": selection.links or _UNSET,
            "method": selection.method,
            "objective": selection.objective,
            "max_error": selection.max_error or float(_UNSET),
            "lifetime": selection.lifetime or float(_UNSET),
            "disabled": [""],
            "time_limit": 0.0,
        }
        given = {key: node.setting(key, defaults[key], _LIVE[key], live=True) for key in _LIVE}
        self._apply(given, FEASIBILITY_SECONDS)
        most = node.setting(
            "per_sensor_limit",
            64,
            "Up to this many sensors, each gets an active topic and an enable service.",
        )
        self.addressed = (
            scenario.catalogue.sensors if len(scenario.catalogue) <= most.integer() else ()
        )
        for place, sensor in enumerate(self.addressed):
            node.create_service(SetBool, f"{sensor.prefix}/enable", partial(self._on_enable, place))
        node.add_on_set_parameters_callback(self._on_parameters)
        if self._path:
            node.get_logger().info(f"energy is kept in {self._path}")

    def save_energy(self) -> None:
        try:
            if self._path:
                self.selector.ledger.save(self._path)
        except (InputError, OSError) as error:
            self._node.drops.add("energy_file", str(error))

    def _apply(self, given: dict[str, Entry], seconds: float) -> None:
        """Check every value, for up to so long, and only then take them. Raises InputError."""
        selector = self.selector
        scenario, disabled, time_limit = selector.scenario, selector.disabled, self.time_limit
        changes: dict[str, Any] = {
            name: None if entry.value == _UNSET else entry.value
            for name, entry in given.items()
            if name in _SELECTION and entry
        }
        if changes:
            scenario = scenario.with_selection(**changes)
            if not check_plannable(scenario, seconds):
                self._node.complain("undecided", "no schedule was found yet; the limits may clash")
        if "disabled" in given:
            entry = given["disabled"]
            items = [item for item in (entry.items() if entry.is_list else [entry]) if item]
            disabled = sorted(
                {s for item in items for s in find_sensors(item, scenario.catalogue.index)}
            )
        if "time_limit" in given:
            time_limit = given["time_limit"].number(0.0, least=0)
        selector.health.clear(*set(selector.disabled) - set(disabled))
        selector.scenario, selector.disabled, self.time_limit = scenario, disabled, time_limit

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        if deleted := [one.name for one in parameters if one.value is None]:
            reason = f"{deleted[0]} cannot be deleted; set it to another value"
            return SetParametersResult(successful=False, reason=reason)
        try:
            given = {one.name: self._node.entry(one.name, one.value) for one in parameters}
            # ROS wants the answer on this thread, so the check may take only part of a step.
            self._apply(given, min(self._node.scenario.motion.dt / 4, 1.0))
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _on_enable(
        self, sensor: int, request: SetBool.Request, response: SetBool.Response
    ) -> SetBool.Response:
        ids, disabled = self._node.scenario.sensor_ids, set(self.selector.disabled)
        disabled = disabled - {sensor} if request.data else disabled | {sensor}
        names = [ids[place] for place in sorted(disabled)]
        (result,) = self._node.set_parameters([Parameter("disabled", value=names or [""])])
        response.success = result.successful
        response.message = result.reason or f"{ids[sensor]} is {'in' if request.data else 'out'}"
        return response
