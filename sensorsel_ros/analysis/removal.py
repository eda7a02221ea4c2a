"""Try on the recording itself whether the sensors that the model calls spare can go.

The model knows nothing of mirror images, of people who hide each other, or of its own faults.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from sensorsel_ros.analysis.playing import play
from sensorsel_ros.analysis.runs import Comparison, Policy, Run
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario

_TRIED = 4  # sets, each half of the one before


def errors_without(comparison: Comparison, run: Run, order: Sequence[int]) -> dict[int, float]:
    """Repeat a run without the first so many of some sensors. Returns its error over the run's."""
    scenario = run.history.scenario
    if not (comparison.excerpt and order and run.summary.error):
        return {}
    if run.policy.method == "all":
        scenario = scenario.with_selection(method="all")
    counts = {-(-len(order) // 2**n) for n in range(_TRIED)}
    trials = {Policy("without", count): _without(scenario, order[:count]) for count in counts}
    with closing(Recorded(scenario, comparison.excerpt, progress=True)) as source:
        outcomes = play(source, trials)
    doubt, found = comparison.doubt or 0.0, {}
    for policy, one in outcomes.items():
        if error := one.history.summary({}, comparison.reference).error:
            growth = (error**2 + doubt) / (run.summary.error**2 + doubt)
            found[policy.sensors or 0] = growth**0.5
    return found


def _without(scenario: Scenario, gone: Sequence[int]) -> Scenario:
    """A sensor with an empty battery keeps its place in the recording, and never wakes."""
    sensors = list(scenario.catalogue.sensors)
    for place in gone:
        sensors[place] = replace(sensors[place], energy=sensors[place].energy._replace(battery=0))
    return replace(scenario, network=replace(scenario.network, catalogue=Catalogue(sensors)))
