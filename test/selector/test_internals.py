"""Private: the beliefs that the selector plans from, and the tracker's state in the loop."""

from copy import deepcopy

import numpy as np
import pytest
from gaussian import with_components
from scenarios import hall
from selector.test_ghosts import LINES, radios, room, sure_of_the_mirror_image
from simulator import run_simulated

from sensorsel_ros import parse_scenario
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.loop import Loop
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.simulation.multi_target import MultiTargetField
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate


@pytest.mark.parametrize("line", LINES)
def test_a_mirror_image_is_contradicted_and_left_once(line):
    loop = sure_of_the_mirror_image(LINES[line])
    assert any(estimate._state.fused.targets[""].disputed for estimate in loop.history.estimates)
    assert loop.tracker._filter.recoveries == 1


def test_signal_strength_gets_drift_states_unless_its_drift_is_given_as_zero():
    assert len(run_simulated(radios(), 30).tracker._filter.track.drifting) > 4
    white = radios(drift={"variance": 0, "time_constant": 1})
    assert run_simulated(white, 30).tracker._filter.track.drifting == ()


def test_the_plan_wakes_the_sensor_that_tells_the_modes_apart():
    document = room([[0, 0], [10, 0], [20, 0], [5, 30]], count=1)
    document["sensors"][3]["noise"] = 4
    selector = Selector(parse_scenario(document))
    means = np.array([[5.0, 0, 4, 0], [5, 0, -4, 0]])
    modes = Mixture(np.array([0.9, 0.1]), means, np.array([0.1 * np.eye(4)] * 2))
    unimodal = Track(0, means[0], 0.1 * np.eye(4))
    for step, (track, is_far) in enumerate(
        [(unimodal, False), (with_components(selector.network, unimodal, modes).track(0), True)], 1
    ):
        selector.observe(Estimate.of_single(TargetEstimate(track)))
        assert (selector.plan(step).active[0] == (3,)) == is_far


def test_a_plan_made_before_the_last_estimates_come_allows_for_what_they_will_tell():
    document = hall(targets=3, count=2)
    document["sensors"][0].update(max_range=None, noise_per_metre=0.01)
    document["area"] = None  # A wall would tell something too.
    scenario = parse_scenario(document)
    loop = Loop(scenario)
    field = MultiTargetField(scenario, 0, None)
    for _ in range(10):
        loop.step(field.next_step(), field.frame)
    command = loop.selector.plan(step := field.next_step())
    early = deepcopy(loop.selector).request(step + 1).problem
    loop.step(step, field.frame, command)
    waited = loop.selector.request(step + 1).problem
    assert early.model.predicted_bank.covariances.shape == (3, 4, 4)
    assert early.model.predicted_bank.covariances == pytest.approx(
        waited.model.predicted_bank.covariances, rel=0.05, abs=1e-6
    )


def test_no_sensor_wakes_for_a_target_that_no_node_fuses():
    document = hall(targets=2, count=1)
    for target, coordinate in zip(document["targets"], (5, 35), strict=True):
        target["prior"]["mean"] = [coordinate, 0, coordinate, 0]
    scenario = parse_scenario(document)
    selector = Selector(scenario)
    period = scenario.motion.period
    woken = set()
    for step in range(1, 40):
        track = prior_track(scenario.for_target(scenario.targets.listed[0]), step * period)
        known = {"t0": TargetEstimate(track)}
        selector.observe(Estimate(step * period, known, unattended=frozenset({"t1"})))
        woken.update(selector.plan(step + 1).active[0])
    assert woken
    assert scenario.network.positions[list(woken), :2].max() < 20


@pytest.mark.parametrize("name", ["", "tag"])
def test_sensors_that_see_only_a_ghost_are_not_asked_a_second_time(name):
    sides = [(x, y) for x in (-24, 24) for y in (-6, -2, 2, 6)]
    sensor = {"type": "range", "noise": 0.01, "max_range": 15}
    document = {
        "motion": {"dt": 1, "q": 0.01},
        "area": [[-30, 30], [-10, 10]],
        "sensors": [{"id": f"s{n}", "position": list(at), **sensor} for n, at in enumerate(sides)],
        "selection": {"count": 1, "horizon": 1},
    }
    selector = Selector(parse_scenario({**document, "targets": [name]} if name else document))
    means = np.array([[-20.0, 0, 0, 0], [20, 0, 0, 0]])
    modes = Mixture(np.array([0.8, 0.2]), means, np.array([0.1 * np.eye(4)] * 2))

    woken = []
    for step in (1, 2):
        stamp = step * selector.scenario.motion.period
        track = with_components(selector.network, Track(stamp, means[0], np.eye(4)), modes).track(0)
        selector.observe(Estimate(stamp, {name: TargetEstimate(track)}))
        (awake,) = selector.plan(step + 1).active[0]
        woken.append(sides[awake][0])
    assert woken == [-24, 24]
