"""Private: state of the tracker that no estimate shows, such as its restarts and its limits.

Most take their inputs from the public tests beside this file, which check the tracks.
"""

import numpy as np
import pytest
from closed_loop import Loop
from scenarios import hall, plain
from simulator import run_simulated
from sites import DT, site, tour
from tracking.test_detection_model import (
    PLACES,
    field,
    heard,
    run_radios,
    two_tags,
    with_dead_receivers,
)
from tracking.test_tags import OUTLIERS, played, stray_packets, two_motions
from tracking.test_tracker import JUMPS, ONE_BROKEN, jumping

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.filtering.detection_model import DetectionModel
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.model.corrections import Parameter, corrected
from sensorsel_ros.model.events import Command, Reading
from sensorsel_ros.tracking import labelled
from sensorsel_ros.tracking.trackers import tracker_for


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", JUMPS)
def test_a_jump_counts_as_a_recovery(kind, seed):
    assert run_simulated(jumping(kind), 70, seed).tracker._filter.recoveries >= 1


def test_one_broken_sensor_restarts_no_track():
    assert run_simulated(ONE_BROKEN, 60).tracker._filter.recoveries == 0


@pytest.mark.parametrize("selection", [{"count": 2}, {"method": "all"}], ids=["planned", "all"])
@pytest.mark.parametrize("kind", OUTLIERS)
def test_occasional_outliers_restart_no_track(kind, selection):
    loop = played(site(selection=selection), {"": tour(200)}, spoil=OUTLIERS[kind])
    assert loop.tracker._filter.recoveries == 0


def test_a_long_gap_is_one_step_and_leaves_the_whole_covariance_positive():
    tracker = tracker_for(parse_scenario(plain()), Drops())
    tracker.run(Command(101, ()), (), [Reading(1, 101 * 10**8, (0.1, 0.1))])
    (last,) = tracker.advance(10**7)
    assert np.linalg.eigvalsh(last.targets[""].track.covariance).min() > 0


def test_tags_beyond_the_limit_and_strangers_are_counted(monkeypatch):
    monkeypatch.setattr(labelled, "MAX_TARGETS", 3)
    scenario = parse_scenario({**hall(targets=["cart", "tag*"]), "fusion": {"forget_after": 2}})
    tracker = tracker_for(scenario, Drops())
    for step, name in enumerate(("tag1", "tag2", "tag3", "forklift", ""), 102):
        stamp = step * scenario.motion.period
        readings = [Reading(sensor, stamp, (4.0, 6.0), target=name) for sensor in (0, 1)]
        latest = tracker.run(Command(step, ((0, 1),)), (), readings)
    assert list(latest.targets) == ["cart", "tag1", "tag2"]
    assert tracker.drops.counts == {"too_many_targets": 2, "unknown_target": 4}


def test_strays_crowd_nobody_out(monkeypatch):
    monkeypatch.setattr(labelled, "MAX_TARGETS", 4)
    loop = stray_packets()
    names = [list(estimate.tracks) for estimate in loop.history.estimates]
    assert names == [[]] * 9 + [["badge"]] * 3
    assert loop.tracker.drops["stray"] > 5
    assert list(loop.tracker._filter.last_steps) == ["badge"]  # which is what `smooth` goes by


def test_each_tag_is_planned_for_by_its_own_motion():
    problem = Loop(two_motions()).selector._planner.request(1).problem
    speeds = [problem.alone(target).process_noises[0, 1, 1] for target in range(2)]
    exact = [1e-4 / 2 * (1 - np.exp(-2 * DT)), 2 * 4 / 2 * (1 - np.exp(-2 * DT / 4))]
    assert speeds == pytest.approx(exact)


def test_a_silence_moves_the_belief_away_and_a_reading_draws_it_near():
    network = parse_scenario(field()).network
    belief = Mixture.single(np.array([350.0, 0, 300, 0]), 2500 * np.eye(4))
    west = 24
    east = 31
    heard_west, heard_east = (
        DetectionModel().after(network, belief, [west, east], [sensor])[1].moments()[0]
        for sensor in (west, east)
    )
    assert heard_west[0] < 345
    assert heard_west[0] - 350 == pytest.approx(350 - heard_east[0])
    assert heard_west[2] == pytest.approx(300)


def test_a_floor_gives_the_moments_of_added_powers_and_a_weak_tag_does_not_lower_it():
    network = parse_scenario(
        field({"floor": -90, "floor_noise": 0.5, "drift": {"variance": 0, "time_constant": 1}})
    ).network
    distances = np.array([10.0, 50, 100, 200, 2000])
    random = np.random.default_rng(0)
    states = network.motion.at_rest(np.column_stack([np.sqrt(distances**2 - 25), 0 * distances]))
    for offset in (0.0, -10.0):
        signals = offset - 30 - 30 * np.log10(distances) + random.normal(0, 6, (50_000, 5))
        values = 10 * np.log10(
            10 ** (signals / 10) + 10 ** (random.normal(-90, 0.5**0.5, signals.shape) / 10)
        )
        with_offset = corrected(network, {Parameter("offset", "rssi"): offset})
        means, variances = (
            part[:, 0] for part in with_offset.moments(states, np.zeros(5, dtype=int))
        )
        assert means == pytest.approx(values.mean(axis=0), abs=0.3)
        assert np.sqrt(variances) == pytest.approx(values.std(axis=0), abs=0.3)


def test_dead_receivers_are_expected_to_hear_little():
    tracker = with_dead_receivers([24, 31]).tracker._filter
    detection = tracker.last_steps[""][1].detection_model.detection(tracker.network)
    assert detection[[24, 31]].max() < 0.35 < 0.6 < detection[[25, 32]].min()


def test_the_belief_in_a_tag_that_is_never_heard_keeps_few_components():
    loop = run_radios(field(), np.full((70, len(PLACES)), np.nan), np.zeros((70, 2)))
    assert len(loop.tracker._filter.track.components) <= 81


def test_a_tag_that_is_not_yet_switched_on_is_thought_asleep_and_still_planned_for():
    loop = two_tags(steps=20)
    tags = loop.history.estimates[-1]._state.fused.targets
    assert tags["b"].asleep > 2 * tags["a"].asleep + 0.2
    assert len(loop.selector._planner.request(1020).problem.targets) == 2


def test_a_weak_tag_is_found_to_have_a_short_reach():
    path = np.tile([330.0, 310], (40, 1))
    loop = run_radios(field(selection={"method": "all"}), heard(path, reach=60), path)
    assert loop.tracker._filter.last_steps[""][1].detection_model.reaches[1:3].sum() > 0.7
