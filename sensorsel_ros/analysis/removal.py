"""Try on the recording itself whether the sensors that the model calls spare can go.

The model knows nothing of mirror images, of people who hide each other, or of its own faults.
"""

from collections.abc import Sequence
from dataclasses import replace

from sensorsel_ros.analysis.importance import SPARE
from sensorsel_ros.analysis.playing import play
from sensorsel_ros.analysis.runs import Comparison, Policy, Run
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.scenario.scenario import Scenario

_TRIED = 4  # sets at most, each half of the one before


def errors_without(comparison: Comparison, run: Run, order: Sequence[int]) -> dict[int, float]:
    """Repeat a run without the first so many of some sensors, and ever fewer until it does as well.

    Returns its error over the run's, by how many were left out.
    """
    scenario = run.history.scenario
    if not (comparison.playback and order and run.summary.error):
        return {}
    if run.policy.method == "all":
        scenario = scenario.with_selection(method="all")
    doubt = comparison.doubt or 0.0
    growths = {}
    for count in dict.fromkeys(-(-len(order) // 2**halvings) for halvings in range(_TRIED)):
        trial = {Policy("without", count): _without(scenario, order[:count])}
        (outcome,) = play(comparison.playback, trial).values()
        if error := outcome.history.summary({}, comparison.reference).error:
            growths[count] = ((error**2 + doubt) / (run.summary.error**2 + doubt)) ** 0.5
            if growths[count] < SPARE:
                break
    return growths


def _without(scenario: Scenario, gone: Sequence[int]) -> Scenario:
    """A sensor with an empty battery keeps its place in the recording, and never wakes."""
    sensors = list(scenario.catalogue.sensors)
    for place in gone:
        sensors[place] = replace(sensors[place], energy=sensors[place].energy._replace(battery=0))
    return replace(scenario, network=replace(scenario.network, catalogue=Catalogue(sensors)))
