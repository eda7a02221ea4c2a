"""The package's simulator, as a source of readings for the public loop.

`simulate` gives only a summary. Tests that need each step get their inputs here, so that they
import no private module themselves.
"""

from functools import partial

from closed_loop import Loop

from sensorsel_ros import parse_scenario
from sensorsel_ros.simulation.multi_target import field_for


def simulated_steps(document, steps, seed=0):
    """Yield each step's time, and a function from sensors' ids to their readings and the truth."""
    scenario = parse_scenario(document)
    field = field_for(scenario, seed, steps)
    while (step := field.next_step()) is not None:
        yield step * scenario.motion.dt, partial(_sense, scenario, field)


def _sense(scenario, field, sensors):
    ids = scenario.sensor_ids
    frame = field.frame(tuple(ids.index(sensor) for sensor in sensors))
    stamp = field.step * scenario.motion.period
    is_plain = all(sent.stamp == stamp and sent.score is None for sent in frame.readings)
    assert is_plain and not frame.reports, "only values are passed on; use simulate"
    return [(ids[sent.sensor], sent.values, sent.target) for sent in frame.readings], frame.truth


def run_simulated(document, steps, seed=0, assumed=None):
    """Return the Loop after a run on a simulated field. It may go by an `assumed` scenario."""
    loop = Loop(assumed or document)
    for time, sense in simulated_steps(document, steps, seed):
        command = loop.selector.plan(time)
        loop.fuse(command, *sense(command.sensors))
    return loop
