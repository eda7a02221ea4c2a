"""A wide field of radios: who hears, who does not, and the noise floor."""

import numpy as np
import pytest
from sites import write_log

from sensorsel_ros import evaluate, make_problem, parse_scenario, select, simulate
from sensorsel_ros.calibration import held_out
from sensorsel_ros.filtering.hearing import Hearing
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.loop import Frame, Loop
from sensorsel_ros.model.corrections import Figure, corrected
from sensorsel_ros.model.events import Reading

PLACES = 100.0 * np.indices((7, 7)).reshape(2, -1).T
FALLOFF = {"distance": 120, "power": 4}


def field(own=None, **keys):
    radio = {"type": "rssi", "reference": -30, "exponent": 3, "noise": 36, "detection": 0.8}
    radio |= {"falloff": FALLOFF, **(own or {})}
    return {
        "motion": {"model": "damped_velocity", "dt": 0.25, "q": 100, "time_constant": 2},
        "area": [[-50, 650], [-50, 650]],
        "sensors": [
            {"id": f"a{n}", "position": [*p, 5], **radio} for n, p in enumerate(PLACES.tolist())
        ],
        "selection": {"count": 5},
        **keys,
    }


def heard(path, seed=0, reach=120, floor=-np.inf):
    """Each radio's value in each step, or NaN."""
    random = np.random.default_rng(seed)
    distances = np.hypot(np.linalg.norm(path[:, None] - PLACES, axis=2), 5)
    signals = -30 - 30 * np.log10(distances) + random.normal(0, 6, distances.shape)
    values = 10 * np.log10(10 ** (signals / 10) + 10 ** (floor / 10))
    return np.where(
        random.random(values.shape) < 0.8 / (1 + (distances / reach) ** 4), values, np.nan
    )


def errors_of(document, values, path):
    loop = Loop(parse_scenario(document))
    for row, own in enumerate(values):

        def sense(awake, row=row, own=own):
            return Frame(
                [Reading(s, (1000 + row) * 250_000_000, (own[s],)) for s in awake if own[s] < 0]
            )

        loop.step(1000 + row, sense)
    return np.linalg.norm(loop.history.positions - path, axis=1), loop


def test_a_silence_moves_the_belief_away_and_a_reading_draws_it_near():
    network, track = (
        parse_scenario(field()).network,
        Track(0, np.array([350.0, 0, 300, 0]), 2500 * np.eye(4)),
    )
    west, east = 24, 31
    one, other = (Hearing().after(network, track, [west, east], [s])[1] for s in (west, east))
    assert one.mean[0] < 345
    assert one.mean[0] - 350 == pytest.approx(350 - other.mean[0])
    assert one.mean[2] == pytest.approx(300)


@pytest.mark.parametrize("corner", [[20, 30], [580, 310]])
def test_a_cold_start_finds_the_target_and_no_sweep_is_needed(corner):
    path = np.tile(corner, (30, 1)).astype(float)
    errors = errors_of(field(), heard(path), path)[0]
    assert np.sqrt(np.mean(errors[15:] ** 2)) < 45


def test_dead_receivers_do_not_push_the_track_away():
    path, dead = np.tile([330.0, 310], (60, 1)), [24, 31]
    values = heard(path)
    values[:, dead] = np.nan
    errors, loop = errors_of(field(selection={"method": "all"}), values, path)
    assert np.sqrt(np.mean(errors[30:] ** 2)) < 30
    assert loop.selector.health.silent == dead
    detection = loop.tracker.last_steps[""].hearing.detection(loop.tracker.network)
    assert detection[dead].max() < 0.35 < 0.6 < detection[[25, 32]].min()


def test_a_sleeping_tag_is_not_taken_to_have_gone_and_is_found_again():
    path = np.tile([330.0, 310], (60, 1))
    values = heard(path)
    values[25:45] = np.nan
    errors = errors_of(field(), values, path)[0]
    assert errors[25:45].max() < errors[24] + 45
    assert errors[50:].mean() < 40


def test_a_target_that_was_driven_away_is_found_again():
    path = np.repeat([[60.0, 80], [540, 500]], 30, axis=0)
    assert errors_of(field(), heard(path), path)[0][50:].mean() < 45


def test_a_tag_that_is_never_heard_may_be_anywhere_and_its_belief_stays_small():
    loop = errors_of(field(), np.full((70, len(PLACES)), np.nan), np.zeros((70, 2)))[1]
    assert len(loop.tracker.track.components) <= 81
    assert np.trace(loop.history.covariances[-1]) > 0.4 * 2 * 700**2 / 12


def test_one_of_two_tags_is_found_by_the_plan_alone_once_it_is_switched_on():
    paths = {"a": np.tile([330.0, 310], (60, 1)), "b": np.tile([20.0, 590], (60, 1))}
    values = {name: heard(path, seed) for seed, (name, path) in enumerate(paths.items())}
    values["b"][:20] = np.nan
    loop = Loop(parse_scenario(field(targets=["a", "b"])))
    for row in range(60):
        sent = [
            Reading(sensor, (1000 + row) * 250_000_000, (value,), target=name)
            for name, own in values.items()
            for sensor, value in enumerate(own[row])
            if value < 0
        ]
        tags = loop.step(
            1000 + row, lambda awake, sent=sent: Frame([r for r in sent if r.sensor in awake])
        ).targets
        if row == 19:
            assert tags["b"].lost
            assert tags["b"].asleep > 2 * tags["a"].asleep + 0.2
            assert len(loop.selector.request(1020).problem.parts) == 2
    for name, path in paths.items():
        assert np.linalg.norm(tags[name].track.mean[::2][:2] - path[-1]) < 60


def test_a_weak_tag_is_found_to_have_a_short_reach():
    path = np.tile([330.0, 310], (40, 1))
    errors, loop = errors_of(field(selection={"method": "all"}), heard(path, reach=60), path)
    assert loop.tracker.last_steps[""].hearing.reaches[1:3].sum() > 0.7
    assert errors[20:].mean() < 30


def test_the_plan_spreads_over_a_wide_belief_and_closes_in_on_a_narrow_one():
    def spread(variance):
        prior = {"mean": [300, 0, 300, 0], "covariance": [variance, 1, variance, 1]}
        (awake,) = select(make_problem(parse_scenario(field(prior=prior)))).schedule
        return np.linalg.norm(PLACES[[int(name[1:]) for name in awake]] - 300, axis=1).mean()

    assert spread(400) < 110 < 180 < spread(200**2)


@pytest.mark.parametrize("drift", [None, {"variance": 0.01, "time_constant": 5}])
@pytest.mark.parametrize(
    "shape", [{"blocked": {"excess": 1, "power": 0}}, {"tails": {"share": 0.1, "factor": 30}}]
)
def test_a_falloff_far_beyond_the_site_leaves_a_range_its_worth(shape, drift):
    def value(falloff):
        own = {"type": "range", "position": [0, 0], "noise": 0.01, "drift": drift}
        own |= {"id": "a", **shape, "falloff": falloff}
        prior = {"mean": [50, 0, 0, 0], "covariance": [1, 1e-6, 1e-6, 1e-6]}
        document = {"motion": {"dt": 1, "q": 0}, "prior": prior, "sensors": [own]}
        return evaluate(make_problem(parse_scenario(document)), [["a"]])

    assert value({"distance": 1e6, "power": 4}) == pytest.approx(value(None), rel=0.02)


def test_planning_beats_taking_turns_in_the_simulator():
    planned, turns = (
        simulate(parse_scenario(field(selection={"count": 5, "method": m})), 80)
        for m in ("auto", "round_robin")
    )
    assert planned.rmse < 0.75 * turns.rmse
    assert planned.nees < 4


def test_a_floor_gives_the_moments_of_added_powers_and_a_weak_tag_does_not_lower_it():
    network = parse_scenario(
        field({"floor": -90, "floor_noise": 0.5, "drift": {"variance": 0, "time_constant": 1}})
    ).network
    distances, random = np.array([10.0, 50, 100, 200, 2000]), np.random.default_rng(0)
    states = network.motion.at_rest(np.column_stack([np.sqrt(distances**2 - 25), 0 * distances]))
    for offset in (0.0, -10.0):
        signals = offset - 30 - 30 * np.log10(distances) + random.normal(0, 6, (50_000, 5))
        values = 10 * np.log10(
            10 ** (signals / 10) + 10 ** (random.normal(-90, 0.5**0.5, signals.shape) / 10)
        )
        own = corrected(network, {Figure("offset", "rssi"): offset})
        means, variances = (part[:, 0] for part in own.moments(states, np.zeros(5, dtype=int)))
        assert means == pytest.approx(values.mean(axis=0), abs=0.3)
        assert np.sqrt(variances) == pytest.approx(values.std(axis=0), abs=0.3)


@pytest.fixture
def calibrated(cli, write, tmp_path, monkeypatch):
    def calibrated(own, **keys):
        monkeypatch.setattr(held_out, "_LONGEST", 1)
        path = 300 + np.array([300, 200]) * np.sin(np.arange(400)[:, None] * [0.05, 0.083])
        log, truth = write_log(tmp_path, {"": heard(path, **keys).round()}, {"": path})
        given = log, "--truth", truth, "--scenario", write(field({"falloff": None, **own}))
        return cli.json("calibrate", *given, "--out", tmp_path / "a.yaml")["scenario"]["sensors"]

    return calibrated


def test_calibrate_fits_the_falloff_and_drops_a_range_that_readings_pass(calibrated):
    sensors = calibrated({"max_range": 150, "detection": 0.3})
    assert sensors[24]["falloff"] == pytest.approx(FALLOFF, rel=0.1)
    assert np.median([sensor["detection"] for sensor in sensors]) == pytest.approx(0.8, abs=0.1)
    assert not {"max_range", "floor"} & sensors[24].keys()


def test_calibrate_fits_a_floor_and_the_exponent_above_it(calibrated):
    sensors = calibrated({"exponent": 2}, reach=1e5, floor=-95)
    assert [sensor["floor"] for sensor in sensors] == pytest.approx([-95] * 49, abs=1.5)
    assert sensors[0]["exponent"] == pytest.approx(3, abs=0.25)
    assert "falloff" not in sensors[0]


def test_whole_decibels_at_the_floor_are_not_dropped_as_repeats():
    path = 300 + 200 * np.sin(np.arange(120)[:, None] * [0.02, 0.03])
    document = field({"falloff": None, "floor": -95}, selection={"method": "all"})
    document["sensors"] = document["sensors"][:16]
    loop = errors_of(document, heard(path, reach=1e5, floor=-95).round(), path)[1]
    assert not loop.drops.counts.keys() - {"outlier"}
