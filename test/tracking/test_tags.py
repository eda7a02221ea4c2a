"""Tags as they really behave: parked, rare, unlike each other, and with occasional outliers."""

import numpy as np
import pytest
from closed_loop import Loop, rms
from sites import DT, HEIGHT, PLACES, site, tour

from sensorsel_ros import InputError, parse_scenario, simulate

SHELF = np.array([2.0, 2.0])


def played(document, paths, is_sent=lambda name, step: True, spoil=None):
    """Track ranges with a deviation of 0.1 m, and return the loop."""
    loop = Loop(document)
    random = np.random.default_rng(0)
    for step in range(max(map(len, paths.values()))):
        truth = {name: np.append(path[step], HEIGHT) for name, path in paths.items()}
        readings = []
        for name in (name for name in paths if is_sent(name, step)):
            ranges = np.linalg.norm(PLACES - truth[name], axis=1) + random.normal(0, 0.1, 8)
            ranges = spoil(step, ranges, random) if spoil else ranges
            readings += [(f"a{n}", value, name) for n, value in enumerate(ranges)]
        loop.step((400 + step) * DT, readings, truth)
    return loop


def moving(document=None, **keys):
    return {**(document or site()), "motion": {**site()["motion"], **keys}}


@pytest.mark.parametrize("rest", [0, 120])
@pytest.mark.parametrize("period", [40, 300])
def test_a_tag_that_seldom_reports_stays_on_its_shelf_while_its_variance_grows(period, rest):
    document = moving(site(selection={"method": "all"}), rest=rest)
    paths = {"": np.tile(SHELF, (2 * period, 1))}
    history = played(document, paths, lambda _, step: step % period == 0).history
    assert history.errors.max() < 0.35
    variances = history.variances[period : period + 40]
    assert (np.diff(variances) > 0).all()


def test_a_parked_asset_is_placed_better_and_consistently():
    paths = {"": np.tile(SHELF, (160, 1))}
    restless = played(moving(rest=0), paths).history
    resting = played(moving(rest=None), paths).history
    assert rms(resting.errors[60:]) < 0.6 * rms(restless.errors[60:])
    assert resting.nees[60:].mean() < 3


@pytest.mark.parametrize("keys", [{}, {"targets": ["cart"]}], ids=["single", "labelled"])
def test_a_parked_asset_costs_little_and_is_picked_up_when_it_leaves(keys):
    document = site(selection={"max_error": 0.3}, **keys)
    path = SHELF + np.outer(np.clip(np.arange(-400, 32) * DT, 0, None), [1, 0.5])
    paths = {"cart" if keys else "": path}
    restless = played(moving(document, rest=0), paths)
    loop = played(moving(document), paths)
    assert loop.history.awake[200:400].sum() < restless.history.awake[200:400].sum() / 4
    assert loop.history.errors[400 + round(4 / DT) :].max() < 0.8
    assert not loop.history.faults


def test_a_target_that_keeps_moving_is_tracked_as_if_none_ever_rested():
    paths = {"": tour(100)}
    restless, resting = (played(moving(rest=rest), paths).history.positions for rest in (0, None))
    assert np.array_equal(restless, resting)


def two_motions():
    slow = {"q": 1e-4, "time_constant": 1}
    tags = [{"id": "pallet", "motion": slow, "height": 0.2}, {"id": "forklift", "motion": {"q": 2}}]
    return parse_scenario(moving(site(targets=tags)))


def test_each_tag_moves_by_its_own_model_in_filter_and_simulator():
    summaries = simulate(two_motions(), 120).targets
    assert summaries["pallet"]["rmse"] < 0.6 * summaries["forklift"]["rmse"]
    assert all(0.7 < tag["nees"] < 4 for tag in summaries.values())


def test_each_pattern_is_forgotten_in_its_own_time():
    tags = [{"id": "badge*", "forget_after": 2}, {"id": "asset*", "forget_after": 3600}, "other*"]
    paths = {name: np.tile(SHELF, (50, 1)) for name in ("badge1", "asset1", "other1")}
    document = site(targets=tags, fusion={"forget_after": 5})
    history = played(document, paths, lambda _, step: step < 4).history
    assert history.lifetimes == {
        "badge1": 4 + 2 / DT,
        "other1": 4 + 5 / DT,
        "asset1": 50,
    }


@pytest.mark.parametrize(
    ("tag", "words"),
    [
        ({"id": "cart", "forget_after": 5}, "is for a pattern"),
        ({"id": "cart", "motion": {"dt": 1}}, r"motion\.dt"),
        ({"id": "cart", "motion": {"q": -1}}, r"motion\.q"),
        ({"id": "cart", "motion": {"model": "linear"}}, r"motion\.model"),
    ],
)
def test_a_tags_own_settings_are_checked(tag, words):
    with pytest.raises(InputError, match=words):
        parse_scenario(site(targets=[tag]))


def stray_packets():
    """Return the loop on a new name in each of 12 steps, and on a badge in the last four."""
    document = site(targets=["*"], selection={"method": "all"})
    for sensor in document["sensors"]:
        sensor |= {"type": "rssi", "reference": -40, "exponent": 2, "noise": 9}
    loop = Loop(document)
    for step in range(400, 412):
        names = [f"random{step}", "badge"] if step >= 408 else [f"random{step}"]
        loop.step(step * DT, [(f"a{n}", -60.0, name) for name in names for n in range(3)])
    return loop


def test_one_packet_makes_no_track_however_many_hear_it():
    estimates = stray_packets().history.estimates
    assert [list(estimate.tracks) for estimate in estimates] == [[]] * 9 + [["badge"]] * 3


OUTLIERS = {
    "a tenth": lambda _, ranges, random: np.where(random.random(8) < 0.1, 65535.0, ranges),
    "garbage": lambda _, r, random: np.where(random.random(8) < 0.1, random.uniform(50, 1e4, 8), r),
    "bursts": lambda step, ranges, _: np.where(
        (np.arange(8) == 1) & (step % 40 > 35), 65535, ranges
    ),
}


@pytest.mark.parametrize("selection", [{"count": 2}, {"method": "all"}], ids=["planned", "all"])
@pytest.mark.parametrize("kind", OUTLIERS)
def test_occasional_outliers_name_no_sensor_and_do_not_throw_the_track(kind, selection):
    loop = played(site(selection=selection), {"": tour(200)}, spoil=OUTLIERS[kind])
    assert loop.history.faults == {}
    assert rms(loop.history.errors[20:]) < 0.25


def test_a_sensor_that_sends_nothing_but_its_error_code_is_named():
    def spoil(step, ranges, _):
        return np.where((np.arange(8) == 1) & (step > 20), 65535, ranges)

    loop = played(site(selection={"method": "all"}), {"": tour(50)}, spoil=spoil)
    assert loop.history.faults == {"a1": "stuck"}


def test_an_outlier_takes_no_good_reading_with_it():
    def spoil(step, ranges, _):
        return np.where((np.arange(8) == step // 5) & (step % 5 == 4), 65535, ranges)

    loop = played(site(selection={"method": "all"}), {"": tour(40)}, spoil=spoil)
    assert loop.tracker.drops == {"outlier": 8}
