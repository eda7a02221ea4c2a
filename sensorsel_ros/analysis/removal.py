"""Verify on the recording itself that the sensors which the model calls spare can be removed.

The model knows nothing of mirror images, of people who hide each other, or of its own faults.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from sensorsel_ros.analysis.importance import MAX_SPARE_RATIO
from sensorsel_ros.analysis.playing import play
from sensorsel_ros.analysis.runs import Comparison, Policy, Run
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.scenario.scenario import Scenario

_MAX_TRIALS = 4  # Each one replays the recording.


def error_ratios_without(
    comparison: Comparison, run: Run, spare: Sequence[int]
) -> dict[int, float]:
    """Repeat a run without the `spare` sensors, then without the first half of them, and so on.

    It stops at the first trial whose error is near the run's. Returns each trial's error over the
    run's, by the number of sensors left out.
    """
    if not (comparison.playback and spare and run.summary.error):
        return {}
    scenario = run.history.scenario
    if run.policy.method == "all":  # That run was given its commands, and the trials must plan.
        scenario = scenario.with_selection(method="all")
    reference_mse = comparison.reference_mse or 0.0
    run_mse = run.summary.error**2 + reference_mse

    ratios = {}
    counts = [ceil(len(spare) / 2**halvings) for halvings in range(_MAX_TRIALS)]
    for count in dict.fromkeys(counts):
        policy = Policy("without", count)  # only a label
        trial_scenario = _without_sensors(scenario, spare[:count])
        outcome = play(comparison.playback, {policy: trial_scenario})[policy]
        error = outcome.history.summary({}, comparison.reference).error
        if not error:
            continue
        ratios[count] = ((error**2 + reference_mse) / run_mse) ** 0.5
        if ratios[count] < MAX_SPARE_RATIO:
            break
    return ratios


def _without_sensors(scenario: Scenario, removed: Sequence[int]) -> Scenario:
    """Empty some sensors' batteries. They never wake, and all keep the recording's indices."""
    sensors = list(scenario.catalogue.sensors)
    for index in removed:
        sensor = sensors[index]
        sensors[index] = replace(sensor, energy=sensor.energy._replace(battery=0))
    return replace(scenario, network=replace(scenario.network, catalogue=Catalogue(sensors)))
