"""Tags that share one radio channel, in a loop as a user writes it."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scenarios import plain, ring, worst_window
from warehouse import ANCHORS, Radios, warehouse

from sensorsel_ros import (
    Command,
    InputError,
    Selector,
    Tracker,
    load_scenario,
    parse_scenario,
    simulate,
)

RADIO = {"type": "rssi", "noise": 1.0, "reference": -40, "exponent": 2}
HYDROPHONE = {"type": "arrival", "noise": 0.01, "speed": 1500}


def test_planned_links_beat_turns_and_the_nearest_four():
    errors = {}
    for method in ("auto", "round_robin", "nearest"):
        radios = Radios(warehouse(24, method=method)).run(90)
        errors[method] = radios.rmse(30)
        for command in radios.history.commands:
            assert len(set(command.links)) == len(command.links) == 3
            assert set(command.sensors) == {anchor for anchor, _ in command.links}
            assert command.link_schedule[0] == command.links
            assert len(command.link_schedule) == 2
    assert errors["auto"] < 0.9 * min(errors["round_robin"], errors["nearest"])


def test_the_baselines_do_what_firmware_does():
    def nearest(radios, tag):
        start = radios.starts[tag]
        apart = {name: np.linalg.norm(start - place) for name, place in ANCHORS.items()}
        return sorted(apart, key=apart.get)

    still = dict.fromkeys(["t0", "t1", "t2"], 0.0)
    turns = Radios(warehouse(3, method="round_robin", links=2), still).run(6)
    links = [link for command in turns.history.commands for link in command.links]
    assert [tag for _, tag in links] == ["t0", "t1", "t2"] * 4
    assert [anchor for anchor, tag in links if tag == "t1"] == nearest(turns, "t1")[:4]

    fixes = Radios(warehouse(3, method="nearest", links=4), still).run(3)
    for tag, command in zip(still, fixes.history.commands, strict=True):
        assert command.links == tuple((anchor, tag) for anchor in nearest(fixes, tag)[:4])


def test_count_budgets_and_constraints_still_hold():
    constraints = [{"never_together": ["a5", "a6"]}, {"always_on": ["a0"]}, {"always_off": ["a9"]}]
    document = warehouse(8, links=6, count=3, budget=2, horizon=4, constraints=constraints)
    document["sensors"][0]["budget"] = 4
    radios = Radios(document).run(40)
    awake = radios.history.awake
    assert awake.sum(axis=1).max() == 3
    assert worst_window(awake[:, 1:], 4).max() == 2
    assert awake[:, 0].all()
    assert not (awake[:, 5] & awake[:, 6]).any()
    assert not awake[:, 9].any()
    assert max(len(command.links) for command in radios.history.commands) == 6
    assert radios.rmse(10) < 0.4


def test_slots_go_to_tags_that_count_or_move_and_none_starves():
    document = warehouse(6, links=2)
    document["targets"][0]["weight"] = 30
    document["targets"][1].update(weight=1e-6)
    for parked in document["targets"][4:]:
        parked["motion"] = {"q": 1e-4}
    radios = Radios(document, {"t4": 0.0, "t5": 0.0}).run(150)
    slots = radios.slots(40)
    assert slots["t0"] > 2 * slots["t2"] > 6 * slots["t4"] > 0
    assert 1 <= slots["t1"] <= 4


def test_under_limits_it_uses_few_slots_and_keeps_each_limit():
    document = warehouse(6, links=8, max_error=0.5)
    document["targets"][0]["max_error"] = 0.2
    radios = Radios(document).run(120)
    stated = np.sqrt(radios.history.variances).reshape(-1, 6)[10:]
    assert (stated.max(axis=0) < 1.05 * np.array([0.2, *[0.5] * 5])).all()
    assert (stated.max(axis=0) > 0.9 * np.array([0.2, *[0.5] * 5])).all()
    turns = Radios({**document, "selection": {**document["selection"], "method": "round_robin"}})
    assert radios.slots(20).total() < turns.run(120).slots(20).total() < 3 * 100


def test_tags_that_fall_due_together_are_served_early():
    """They start alike, so all would pass their limit in one step, which has too few slots."""
    radios = Radios(warehouse(12, links=4, max_error=0.6)).run(60)
    assert np.sqrt(radios.history.variances.max()) < 0.63


def test_a_battery_lasts_the_lifetime_and_a_budget_holds():
    document = warehouse(3, links=6, lifetime=10, horizon=4)
    document["targets"][0]["battery"] = 40
    document["targets"][1]["budget"] = 2
    radios = Radios(document).run(110)
    used = np.array(
        [
            [[tag for _, tag in c.links].count(n) for n in ("t0", "t1")]
            for c in radios.history.commands
        ]
    )
    assert 18 <= used[:50, 0].sum() <= 23
    assert used[90:100, 0].sum() >= 3
    assert used[:, 0].sum() == 40
    assert worst_window(used, 4)[1] == 2


def test_the_anchors_batteries_last_the_lifetime_too():
    document = warehouse(4, links=6, lifetime=8)
    for sensor in document["sensors"]:
        sensor["battery"] = 10
    awake = Radios(document).run(80).history.awake
    assert awake.sum(axis=0).max() <= 10
    assert awake[:40].sum() <= 85
    assert awake[70:].any()


def test_a_link_that_fails_is_tried_less_and_a_dead_anchor_is_named():
    sound = Radios(warehouse(6)).run(200)
    links = Counter(link for command in sound.history.commands for link in command.links)
    anchors = Counter(anchor for anchor, _ in links.elements())
    dead = anchors.most_common(1)[0][0]
    blocked = next(link for link, _ in links.most_common() if link[0] != dead)

    broken = Radios(warehouse(6), fails=lambda _, *link: link == blocked or link[0] == dead)
    after = Counter(link for c in broken.run(200).history.commands for link in c.links)
    assert 0 < after[blocked] < links[blocked] / 2
    assert sum(n for (anchor, _), n in after.items() if anchor == dead) < anchors[dead] / 3
    assert broken.history.silent[-1] == (dead,)
    assert broken.rmse(50) < 1.25 * sound.rmse(50)


def test_a_tag_that_is_carried_off_is_found_and_an_absent_one_takes_few_slots():
    radios = Radios(warehouse(5), fails=lambda _, anchor, tag: tag == "t4").run(20)
    radios.starts["t0"] = np.array([38.0, 2.0]) - (radios.starts["t0"] > 20) * [36, -30]
    radios.run(160)
    assert radios.errors(150)["t0"] < 0.5
    assert 0 < radios.slots(80)["t4"] < 0.15 * radios.slots(80).total()
    assert radios.history.estimates[-1].tracks["t4"].lost


def test_new_tags_join_through_open_slots():
    document = {**warehouse(0), "targets": [{"id": "tag*"}], "population": {"count": 1}}
    radios = Radios(document)
    radios.starts = {f"tag{n}": np.array([5 + 9 * n, 30 - 7 * n]) for n in range(3)}
    radios.run(60).starts["tag9"] = np.array([33.0, 33.0])
    errors = radios.run(80).errors(120)
    assert errors.keys() == radios.starts.keys()
    assert max(errors.values()) < 0.4
    assert radios.slots(80)[""] < 0.2 * radios.slots(80).total()


def test_answers_that_come_a_step_late_waste_no_slots():
    late = Radios(warehouse(12))
    late.is_late = True
    late.run(90)
    tags = [{tag for _, tag in command.links} for command in late.history.commands[30:]]
    again = sum(len(now & before) for before, now in pairwise(tags))
    assert again < 0.1 * late.slots(30).total()
    assert late.history.drops[-1] == {}
    assert late.rmse(30) < 1.3 * Radios(warehouse(12)).run(90).rmse(30)


@pytest.mark.parametrize(("sensor", "metres"), [(RADIO, 2.0), (HYDROPHONE, 0.4)])
def test_a_tag_that_broadcasts_takes_one_slot_and_all_awake_sensors_hear_it(sensor, metres):
    document = warehouse(5, sensor=sensor, links=2, count=5)
    document["targets"][0]["weight"] = 20
    radios = Radios(document).run(40)
    commands = radios.history.commands
    for command in commands:
        assert (len(command.emissions), len(command.sensors)) == (2, 5)
        assert command.links == tuple((s, t) for t in command.emissions for s in command.sensors)
    sent = Counter(tag for command in commands for tag in command.emissions)
    assert sent["t0"] > 1.5 * sent["t1"] > 0
    assert radios.rmse(10) < metres


def test_only_the_links_of_a_command_count():
    readings = [(anchor, 10.0, tag) for anchor in ("a5", "a6") for tag in ("t0", "t1")]
    command = Command(1.0, (), links=[("a5", "t0"), ("a6", "t1")])
    document = {**warehouse(2), "fusion": {"gate": "off"}}
    tracks = []
    for sent in (readings, [readings[0], readings[3]]):
        tracker = Tracker(document)
        for reading in sent:
            tracker.add(1.0, *reading)
        tracks.append([one.position for one in tracker.step(1.0, command).tracks.values()])
        assert tracker.drops == ({"inactive": 2} if sent is readings else {})
    assert np.array_equal(*tracks)
    with pytest.raises(InputError, match="no target 't7'"):
        tracker.step(2.0, replace(command, links=[("a5", "t7")]))
    with pytest.raises(InputError, match="pairs"):
        tracker.step(2.0, replace(command, links=["a5"]))


def test_the_simulator_measures_only_the_links():
    document = warehouse(4, links=2)
    summary = simulate(parse_scenario(document), 30)
    assert (sum(summary.exchanges.values()), summary.drops) == (60, {})
    assert summary.rmse > 2 * simulate(parse_scenario(warehouse(4, method="all")), 30).rmse


def test_a_lone_targets_links_are_its_sensors():
    document = ring()
    document["selection"].update(count=4, links=3)
    command = Selector(document).plan(1.0)
    assert command.links == tuple((anchor, "") for anchor in command.sensors)
    assert len(command.links) == 3
    assert Selector(plain()).plan(1.0).links == ()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"selection": {"links": 0}}, "selection.links"),
        ({"selection": {"links": 2, "objective": "logdet"}}, "must be average"),
        ({"selection": {"links": 2, "method": "sdp"}}, "cannot plan links"),
        ({"selection": {}, "targets": [{"id": "t", "battery": 5}]}, "counts exchanges"),
        ({"selection": {"links": 2, "lifetime": 60}}, "is for batteries"),
        ({"targets": "unlabelled", "sensors": plain()["sensors"]}, "addressed by name"),
    ],
)
def test_what_links_cannot_do_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        Selector({**warehouse(2), **change})


def test_a_robot_with_odometry_leaves_its_slots_to_the_other_tags():
    """It takes its full share at first, until its heading is known."""
    document = warehouse(4, links=2)
    document["motion"]["q"] = 1
    document["targets"][0]["odometry"] = {"topic": "odom", "simulated": {"speed": 0.5}}
    summary = simulate(parse_scenario(document), 300)
    for name in ("t1", "t2", "t3"):
        assert summary.exchanges["t0"] < 0.7 * summary.exchanges[name]
        assert summary.targets["t0"]["rmse"] < summary.targets[name]["rmse"]


def test_polls_without_an_answer_settle_the_mirror_images_of_tags_that_join():
    """The pallets have no prior. Anchors near a mirror image, tens of metres off, are silent."""
    assert simulate(load_scenario("channel"), 150).rmse < 3
