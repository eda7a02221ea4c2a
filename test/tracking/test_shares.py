"""Shares of labelled targets give what one tracker gives, and are joined whoever is alive."""

from collections import Counter

import numpy as np
import pytest
from scenarios import cameras, hall, plain, with_faults

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.events import Reading
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.simulation.multi_target import MultiTargetField
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.joining import Joiner, Part, brought_forward
from sensorsel_ros.tracking.shares import WHOLE, Dealer, Share, ShareTracker, all_shares, read_share

PAIR = parse_scenario(hall(targets=2))
PERIOD, PATIENCE = PAIR.motion.period, PAIR.fusion.lost_after
ONE, TWO = all_shares(2)


def assert_same_target(found, wanted, tolerance):
    """Compare two estimates of a target, each array to a share of its largest value."""
    for key in vars(wanted).keys() - {"track", "nis"}:
        assert getattr(found, key) == getattr(wanted, key)
    for values, expected in (
        (found.track.mean, wanted.track.mean),
        (found.track.covariance, wanted.track.covariance),
    ):
        assert np.abs(values - expected).max() <= tolerance * np.abs(expected).max()
    assert found.nis == pytest.approx(wanted.nis, rel=tolerance, abs=tolerance)


# Shares do the same sums in smaller batches, which round differently. A range is linearised along a
# belief's axes, which a closed form finds in a big batch and LAPACK in a small one. A round
# belief's variances are held 1e-6 apart, so a rounding error of 2e-16 turns its axes by 2e-10.
@pytest.mark.parametrize(("kind", "tolerance"), [("position", 1e-12), ("range", 1e-9)])
def test_shares_under_one_selector_equal_one_tracker_in_every_value(kind, tolerance):
    faults = [{"kind": fault, "probability": 0.05} for fault in ("late", "outlier", "silent")]
    document = with_faults(hall(kind, ["cart", "lift", "tag*"]), *faults)
    document.update(population={"count": 4, "stay": 5}, fusion={"learn": False, "forget_after": 2})
    scenario, drops = parse_scenario(document), Drops()
    loop, selector, joiner = Loop(scenario), Selector(scenario), Joiner(scenario)
    trackers = {share: ShareTracker(scenario, share, drops) for share in all_shares(3)}
    field, names = MultiTargetField(scenario, 0, 50), set()
    while step := field.next_step():
        command = selector.plan(step)
        frame = field.frame(command.active[0])
        whole = loop.step(step, lambda _, frame=frame: frame)
        assert loop.awake == command.active[0]
        parts = [Part(one.run(command, [], frame.readings), n) for n, one in trackers.items()]
        (estimate,) = (joined for part in reversed(parts) for joined in joiner.add(part))
        selector.observe(estimate)
        assert (estimate.targets.keys(), estimate.heard) == (whole.targets.keys(), whole.heard)
        for name, wanted in whole.targets.items():
            assert_same_target(estimate.targets[name], wanted, tolerance)
        names |= whole.targets.keys()
    assert len(names) > len(whole.targets) > 2  # Tags came and went.
    assert drops.counts == loop.drops.counts


def dealer_of(targets, total):
    return Dealer(parse_scenario(hall(targets=targets)).targets, total)


def test_named_targets_are_dealt_in_turn_and_others_evenly():
    dealer = dealer_of(["a", "tag*", "b", "010", "d"], 3)
    assert [dealer.share_of(name).number for name in ("a", "b", "010", "d")] == [1, 2, 3, 1]
    assert dealer.share_of("10") == dealer.share_of("id_010") == Share(3, 3)
    counts = Counter(dealer.share_of(f"tag{n}") for n in range(9000))
    assert all(2800 < counts[share] < 3200 for share in all_shares(3))


def test_a_name_keeps_its_share_in_every_process_and_release():
    dealer = dealer_of(["tag*"], 64)
    assert [dealer.share_of(f"tag{n}").number for n in (7, 8)] == [46, 60]


def test_names_that_are_spelt_alike_stay_together():
    dealer = dealer_of(["a", "tag_1", "*"], 64)
    assert dealer.share_of("tag-1") == dealer.share_of("tag_1")
    assert dealer.share_of("tag-2") == dealer.share_of("TAG_2")


@pytest.mark.parametrize("label", ["", "stranger"])
def test_a_reading_of_no_target_is_counted_by_one_share(label):
    drops = Drops()
    for share in (ONE, TWO):
        ShareTracker(PAIR, share, drops).add(Reading(0, PERIOD, (5.0, 5.0), target=label))
    assert drops.counts == {"unknown_target": 1}


@pytest.mark.parametrize(
    ("document", "text", "words"),
    [
        (plain(), "1/2", "has one target"),
        (cameras(), "1/2", "unlabelled"),
        (hall(targets=2), "1/3", "at most 2"),
        (hall(targets=["*"]), "1/65", "from 1 to 64"),
        *((hall(), text, "such as 2/4") for text in ("0/2", "3/2", 2, "a/b", "1/2/3", 0.5)),
    ],
)
def test_a_share_that_cannot_be_is_refused(document, text, words):
    with pytest.raises(InputError, match=words):
        read_share(Entry(text, "", "share"), parse_scenario(document))


def test_any_scenario_may_be_one_whole_share():
    scenario = parse_scenario(plain())
    assert {read_share(Entry(text, ""), scenario) for text in ("", "1/1", " 1 / 1")} == {WHOLE}


def part(share, step, sender=0, names=None, **fields):
    """The track's x is the sender, and it moves at 1 m/s."""
    track = Track(step * PERIOD, np.array([sender, 1.0, 0, 0]), np.eye(4))
    targets = dict.fromkeys(names or [f"t{share.number - 1}"], TargetEstimate(track))
    return Part(Estimate(step * PERIOD, targets, heard=(share.number,), **fields), share, sender)


def steps_of(estimates):
    """Return each estimate as the steps of its tracks."""
    return [[one.stamp // PERIOD for one in estimate.targets.values()] for estimate in estimates]


def fed(joiner, *parts):
    return [estimate for one in parts for estimate in joiner.add(one)]


@pytest.fixture
def joiner():
    """One that has joined step 1."""
    joiner = Joiner(PAIR)
    assert steps_of(fed(joiner, part(TWO, 1), part(ONE, 1))) == [[1, 1]]
    return joiner


def test_steps_are_joined_whole_in_whatever_order_their_parts_come(joiner):
    parts = [part(ONE, 2), part(ONE, 3), part(ONE, 900), part(TWO, 2), part(TWO, 3), part(TWO, 900)]
    assert steps_of(fed(joiner, *parts)) == [[2, 2], [3, 3], [900, 900]]
    assert steps_of(fed(joiner, part(TWO, 7), part(ONE, 7))) == [[7, 7]]  # The clock went back.
    assert not joiner.problems


def test_a_dead_share_is_waited_for_once_then_left_out_and_rejoins(joiner):
    assert (joiner.add(part(ONE, 2)), joiner.flush(PERIOD)) == ([], [])
    (late,) = joiner.flush(2 * PERIOD)
    assert (steps_of([late]), late.heard, late.unattended) == ([[2, 1]], (1,), set())
    ahead = brought_forward(PAIR, late).targets["t1"].track
    assert (ahead.stamp, ahead.mean[0]) == (2 * PERIOD, pytest.approx(0.25, abs=0.01))
    later = fed(joiner, *(part(ONE, step) for step in range(3, 30)))
    assert steps_of(later) == [[n, 1] if n <= 1 + PATIENCE else [n] for n in range(3, 30)]
    assert later[-1].unattended == {"t1"}
    assert "has 2/2" in joiner.problems["share_missing"]
    back = fed(joiner, part(TWO, 29, sender=5), part(ONE, 30), part(TWO, 30, sender=5))
    assert (steps_of(back), joiner.problems) == ([[30, 30]], {})


def test_a_share_that_is_always_late_is_never_left_out(joiner):
    for step in range(2, 20):
        (estimate,) = joiner.add(part(ONE, step)) + joiner.flush(step * PERIOD)
        assert steps_of([estimate]) == [[step, step - 1]]
        assert joiner.add(part(TWO, step)) == []
    assert estimate.heard == (1, 2)


def test_a_share_that_nobody_runs_holds_up_only_the_first_steps_and_is_named():
    joiner = Joiner(PAIR)
    assert len(fed(joiner, *(part(ONE, n) for n in range(1, 9)))) == 8
    assert not joiner.problems  # It may still be starting.
    fed(joiner, *(part(ONE, n) for n in range(9, 30)))
    assert list(joiner.problems) == ["share_missing"]


def test_of_two_nodes_with_one_share_the_first_counts_until_it_dies(joiner):
    for step in (2, 3):
        (estimate,) = fed(joiner, part(TWO, step, sender=9), part(ONE, step), part(TWO, step))
        assert estimate.targets["t1"].track.mean[0] == 0
    assert "claim 2/2" in joiner.problems["share_claimed_twice"]
    (estimate,) = fed(joiner, part(TWO, 4, sender=9), part(ONE, 4)) + joiner.flush(4 * PERIOD)
    assert (estimate.targets["t1"].track.mean[0], joiner.problems) == (9, {})


@pytest.mark.parametrize("other", [WHOLE, Share(2, 3)])
def test_nodes_that_disagree_on_the_total_are_named(joiner, other):
    (estimate,) = fed(joiner, part(other, 2, names=["t1"]), part(ONE, 2), part(TWO, 2))
    assert list(estimate.targets) == ["t0", "t1"]
    assert str(other) in joiner.problems["shares_disagree"]


@pytest.mark.parametrize("names", [["t0", "t1"], ["other"]])
def test_a_node_with_another_scenario_is_named(joiner, names):
    fed(joiner, part(ONE, 2), part(TWO, 2, names=names))
    assert joiner.problems["share_misdealt"].startswith("2/2 has other targets")


def test_one_node_may_take_over_from_the_shares(joiner):
    parts = [part(WHOLE, step, names=["t0", "t1"]) for step in range(2, 12)]
    estimates = fed(joiner, *parts)
    assert steps_of(estimates) == [[step, step] for step in range(2, 12)]
    assert (estimates[-1], joiner.shares) == (parts[-1].estimate, [])


def test_what_shares_learnt_of_the_site_is_averaged(joiner):
    bias, own = Parameter("bias", "range", 3), Parameter("height", target="t1")
    parts = part(ONE, 2, learnt={bias: 0.25}), part(TWO, 2, learnt={bias: 0.75, own: 1.0})
    assert fed(joiner, *parts)[0].learnt == {bias: 0.5, own: 1.0}
