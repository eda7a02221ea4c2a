"""The closed loop on a simulated field."""

from sensorsel_ros.common.entry import Entry
from sensorsel_ros.loop import Loop
from sensorsel_ros.metrics.summary import Summary
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.selector import check_plannable
from sensorsel_ros.simulation.multi_target import field_for


def simulate(scenario: Scenario, steps: int = 200, seed: int = 0) -> Summary:
    """Run the closed loop on a simulated field, without ROS. It equals `sensorsel sim`."""
    arguments = Entry({"steps": steps, "seed": seed}, "")
    check_plannable(scenario)
    field = field_for(scenario, arguments["seed"].integer(), arguments["steps"].integer(least=1))
    return Loop(scenario).run(field)
