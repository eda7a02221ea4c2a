"""The tracker that a scenario needs."""

from typing import Any

from sensorsel_ros.estimation.several.labelled import LabelledTracker
from sensorsel_ros.estimation.several.unlabelled import ScanTracker
from sensorsel_ros.estimation.stepping import Stepping
from sensorsel_ros.estimation.tracker import Tracker
from sensorsel_ros.model.drops import Drops
from sensorsel_ros.scenario.scenario import Scenario


def tracker_for(scenario: Scenario, drops: Drops) -> Stepping[Any]:
    if scenario.targets is None:
        return Tracker(scenario, drops=drops)
    kind = ScanTracker if scenario.targets.is_unlabelled else LabelledTracker
    return kind(scenario, drops=drops)
