"""`calibrate` names the one mistake that spoils a site, and suspects no good sensor."""

import re

import numpy as np
import pytest
from shortcuts import shorten_checks
from sites import DT, HEIGHT, PLACES, measured, site, tour

from sensorsel_ros import InputError, Recording, calibrate, smooth

PATH = tour(160)
TIMES = 100 + DT * np.arange(len(PATH))
SPEED_OF_SOUND = 1500.0  # m/s, in water


def recording(values, truth=None, late=0.0):
    readings = {"time": TIMES, **{f"a{n}": column for n, column in enumerate(values.T)}}
    if truth is None:
        return Recording(readings)
    return Recording(readings, {"time": TIMES + late, "x": truth[:, 0], "y": truth[:, 1]})


@pytest.fixture
def calibrated(monkeypatch):
    def calibrated(document, *data, **keys):
        shorten_checks(monkeypatch, 1)
        fit = calibrate(document, [recording(*data, **keys)], maps=False)
        return fit, [text for text in fit.warnings if "Too short" not in text]

    return calibrated


def numbers(text):
    return [float(number) for number in re.findall(r"(?<![\w.])[-+]?\d+\.?\d*", text)]


def error_of(scenario, values):
    path = smooth(scenario, recording(values))
    return np.sqrt(np.mean(np.sum((path.positions - PATH) ** 2, axis=1)))


def hydrophones(places=PLACES[:6], rates=0.0):
    """Return a scenario of arrival sensors, and the times by clocks that drift at some rates."""
    document = site(sensors=6)
    for sensor in document["sensors"]:
        sensor.update(type="arrival", speed=SPEED_OF_SOUND)
    seconds = TIMES[:, None] + measured(PATH, places=places) / SPEED_OF_SOUND
    return document, seconds + rates * (TIMES[:, None] - TIMES[0])


@pytest.mark.parametrize("truth", [None, PATH], ids=["without truth", "with truth"])
def test_heights_that_were_left_out(calibrated, truth):
    document = site(sensors=6, motion={"dt": DT, "q": 0.3})
    for sensor in document["sensors"]:
        sensor["position"] = sensor["position"][:2]
    values = measured(PATH, places=PLACES[:6] + np.array([0, 0, 1.5]), noise=0.5)
    fit, (warning,) = calibrated(document, values, truth)
    assert "above or below the target" in warning
    assert numbers(warning)[0] == pytest.approx(4 - HEIGHT, abs=0.3)
    assert error_of(fit.scenario, values) < 0.06


def test_positions_in_feet(calibrated):
    document = site(sensors=6)
    for sensor in document["sensors"]:
        sensor["position"] = (np.array(sensor["position"]) / 0.3048).tolist()
    values = measured(PATH, places=PLACES[:6])
    with pytest.raises(InputError, match="positions were in feet"):
        calibrated(document, values)
    _, (warning,) = calibrated(document, values, PATH)
    assert "positions were in feet" in warning


@pytest.mark.parametrize(("degrees", "shift"), [(20, [1, -2]), (-130, [5e5, 4e6]), (0, [0.6, 0])])
def test_truth_in_another_frame(calibrated, degrees, shift):
    angle = np.radians(degrees)
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    values = measured(PATH)
    fit, (warning,) = calibrated(site(), values, PATH @ rotation.T + shift)
    assert "truth is in another frame" in warning
    assert numbers(warning)[0] == pytest.approx(-degrees, abs=0.3)
    assert error_of(fit.scenario, values) < 0.06


@pytest.mark.parametrize("late", [0.2, -1.5])
def test_truth_on_another_clock(calibrated, late):
    fit, (warning,) = calibrated(site(), measured(PATH, noise=0.7), PATH, late=late)
    assert ("later" if late > 0 else "earlier") in warning
    assert numbers(warning)[0] == pytest.approx(abs(late), abs=0.02)
    assert not any(estimate.is_corrected for estimate in fit.parameters)


@pytest.mark.parametrize("truth", [None, PATH], ids=["without truth", "with truth"])
def test_one_anchor_of_four_that_was_moved_a_little(calibrated, truth):
    places = PLACES[:4].copy()
    places[1, :2] += [0.5, 0.5]
    _, (warning,) = calibrated(site(sensors=4), measured(PATH, places=places, noise=0.5), truth)
    assert warning.startswith("The position of a1 looks wrong")
    assert numbers(warning)[:2] == pytest.approx(places[1, :2], abs=0.3)


def test_two_radios_that_are_swapped_across_the_hall(calibrated):
    values = measured(PATH, "rssi", PLACES[[2, 1, 0, 3, 4, 5, 6, 7]], noise=1.7)
    _, (warning,) = calibrated(site("rssi"), values, PATH)
    assert warning.startswith("a0 and a2 look swapped")


@pytest.mark.parametrize("truth", [None, PATH], ids=["without truth", "with truth"])
def test_a_misplaced_hydrophone(calibrated, truth):
    places = PLACES[:6].copy()
    places[4, 0] += 2.0
    _, (warning,) = calibrated(*hydrophones(places), truth)
    assert warning.startswith("The position of a4 looks wrong")
    assert numbers(warning)[:2] == pytest.approx(places[4, :2], abs=0.4)


@pytest.mark.parametrize("truth", [None, PATH], ids=["without truth", "with truth"])
def test_arrival_clocks_that_drift_are_named_and_repaired(calibrated, truth):
    document, seconds = hydrophones(rates=1e-6 * np.array([0, 30, 0, -20, 0, 0]))
    fit, (warning,) = calibrated(document, seconds, truth)
    assert "clocks drift apart" in warning
    assert numbers(warning)[:2] == pytest.approx([30, -20], abs=5)
    assert error_of(fit.scenario, seconds) < 0.15
    assert error_of({**document, "fusion": {"learn": False}}, seconds) > 0.3


def test_a_fit_that_explains_nothing_says_so_first(calibrated):
    values = np.random.default_rng(0).uniform(2, 18, (len(PATH), 8))
    _, warnings = calibrated(site(), values, PATH)
    assert "explains the readings badly" in warnings[0]


def test_what_clustered_anchors_cannot_show_stays_as_given_and_is_stated(calibrated):
    places = np.array([[-3, 5, 1.8], [-1, 5.5, 2.0], [-2.5, 7.5, 0.6], [-1.5, 7, 0.5]])
    document = site(sensors=4)
    del document["area"]
    document["prior"] = {"mean": [8, 0, 9, 0], "covariance": [4, 1, 4, 1]}
    for sensor, position in zip(document["sensors"], places.tolist(), strict=True):
        sensor["position"] = position
    lags = np.abs(TIMES[:, None] - TIMES)
    root = np.linalg.cholesky(0.07**2 * np.exp(-lags / 5))
    slow = root @ np.random.default_rng(3).normal(size=(len(PATH), 4))
    fit, _ = calibrated(document, measured(PATH, places=places) + slow)

    assert not any(estimate.is_corrected for estimate in fit.parameters)
    assert min(estimate.deviation for estimate in fit.parameters if estimate.kind == "bias") > 0.15
    assert any("does not show" in note and "A walk" in note for note in fit.notes)
    assert fit.scenario.fusion.hidden_error > 0.1**2


def test_with_truth_each_bias_lies_within_its_stated_uncertainty(calibrated):
    biases = np.array([0.3, -0.2, 0.1, 0.4, 0, -0.3, 0.2, 0.25])
    fit, warnings = calibrated(site(), measured(PATH, bias=biases), PATH)
    estimates = [estimate for estimate in fit.parameters if estimate.kind == "bias"]
    deviations = np.array([estimate.deviation for estimate in estimates])
    assert (np.abs([estimate.value for estimate in estimates] - biases) < 3 * deviations).all()
    assert deviations.max() < 0.05
    assert not warnings


def test_an_unknown_sensor_is_found_though_no_height_explains_its_short_ranges(calibrated):
    """It stands level with the path, and reads too short from nearby, as UWB does."""
    places = PLACES[:4].copy()
    places[1] = [15, 3, HEIGHT]
    values = measured(PATH, places=places, noise=0.3)
    values[:, 1] -= 0.6 / values[:, 1]
    document = site(sensors=4)
    document["sensors"][1]["position"] = "unknown"
    fit, _ = calibrated(document, values, PATH)
    assert fit.scenario.network.positions[1] == pytest.approx(places[1], abs=0.35)
