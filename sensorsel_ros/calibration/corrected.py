"""Write learnt corrections into a scenario's own keys."""

from typing import Any

import numpy as np

from sensorsel_ros.calibration.scenario_writer import Keys, calibrated_document, digits
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected, gains_and_shifts
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.scenario.scenario import Scenario


def corrected_document(scenario: Scenario, corrections: Corrections) -> dict[str, Any]:
    """Return the scenario that expects what the corrected one does.

    A target that only a pattern admits has no entry to hold its figures; see `unlisted`.
    """
    site = {key: value for key, value in corrections.items() if key.target is None}
    gains, shifts = gains_and_shifts(scenario.catalogue, site)
    keys: dict[int, Keys] = {}
    for place in np.flatnonzero(((gains != 1) | (shifts != 0)).any(axis=1)).tolist():
        sensor = scenario.catalogue.sensors[place]
        gain, shift = gains[place, : sensor.size], shifts[place, : sensor.size]
        bias = gain * sensor.parameters_of(Bias)[0] + shift
        if sensor.kind == "rssi":
            reference, exponent = gain * sensor.parameters
            keys[place] = {"reference": reference + bias, "exponent": exponent, "bias": None}
            if NoiseFloor in sensor.effects:
                lift = sensor.parameters_of(Bias)[0] + site.get(
                    Parameter("bias", "rssi", place), 0.0
                )
                keys[place]["floor"] = sensor.effects[NoiseFloor][0] + lift
        else:
            scale = gain[0] * sensor.parameters_of(Scale)[0, 0]
            keys[place] = {"bias": bias, "scale": None if scale == 1 else scale}
    positions = corrected(scenario.network, site).positions
    for place in {key.sensor for key in site if key.kind == "position" and key.sensor is not None}:
        keys.setdefault(place, {})["position"] = positions[place].round(4)
    document = calibrated_document(scenario, keys, scenario.network.joint_noise)
    if rise := site.get(Parameter("height")):
        document["motion"]["height"] = digits(scenario.motion.height + rise)
    if scenario.targets and scenario.targets.listed:
        document["targets"] = targets_with(scenario, document["targets"], corrections)
    return document


def targets_with(scenario: Scenario, entries: list[Any], corrections: Corrections) -> list[Any]:
    """Return the entries of `targets`, with their own offsets and heights corrected."""
    assert scenario.targets is not None
    result = []
    for entry, target in zip(entries, scenario.targets.listed, strict=True):
        own = {
            key: value * (1 + corrections.get(key._replace(kind="scale"), 0.0))
            for key, value in target.corrections.items()
        }
        for key, value in corrections.items():
            if key.target == target.id:
                own[key._replace(target=None)] = own.get(key._replace(target=None), 0.0) + value
        keys: Keys = {}
        if (rise := own.pop(Parameter("height"), None)) is not None:
            rise += corrections.get(Parameter("height"), 0.0)
            keys["height"] = digits(scenario.motion.height + rise)
        if own:
            keys["offset"] = {key.quantity: digits(value) for key, value in own.items()}
        given = entry if isinstance(entry, dict) else {"id": entry}
        result.append({**given, **keys} if keys else entry)
    return result


def unlisted(scenario: Scenario, corrections: Corrections) -> list[str]:
    """Return the targets that have corrections, and no entry of their own."""
    listed = {target.id for target in scenario.targets.listed} if scenario.targets else set()
    return sorted({key.target for key in corrections if key.target is not None} - listed)
