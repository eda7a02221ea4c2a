"""Choose the tracker for a scenario's kind of targets."""

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.base import BaseTracker
from sensorsel_ros.tracking.labelled import LabelledTracker
from sensorsel_ros.tracking.single_target import Tracker
from sensorsel_ros.tracking.unlabelled.tracker import ScanTracker


def tracker_for(scenario: Scenario, drops: Drops) -> BaseTracker:
    if scenario.targets is None:
        return Tracker(scenario, drops=drops)
    if scenario.targets.is_unlabelled:
        return ScanTracker(scenario, drops=drops)
    return LabelledTracker(scenario, drops=drops)
