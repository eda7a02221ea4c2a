"""Write corrections, from a calibration or from online learning, into a scenario's keys."""

from typing import Any

import numpy as np

from sensorsel_ros.calibration.scenario_writer import Keys, calibrated_document, digits
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected, gains_and_shifts
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.scenario.scenario import Scenario


def corrected_document(scenario: Scenario, corrections: Corrections) -> dict[str, Any]:
    """Return a document whose sensor model equals the scenario's with the corrections applied.

    A target that only matches a pattern has no entry to hold its corrections; see `unlisted`.
    """
    site = {key: value for key, value in corrections.items() if key.target is None}
    keys = _bias_and_scale_keys(scenario, site)
    positions = corrected(scenario.network, site).positions
    for parameter in site:
        if parameter.kind == "position" and parameter.sensor is not None:
            keys.setdefault(parameter.sensor, {})["position"] = positions[parameter.sensor].round(4)
    document = calibrated_document(scenario, keys, scenario.network.joint_noise)
    if height_change := site.get(Parameter("height")):
        document["motion"]["height"] = digits(scenario.motion.height + height_change)
    if scenario.targets and scenario.targets.listed:
        document["targets"] = corrected_targets(scenario, document["targets"], corrections)
    return document


def _bias_and_scale_keys(scenario: Scenario, corrections: Corrections) -> dict[int, Keys]:
    """Return the keys of the sensors whose values become gain * value + shift."""
    gains, shifts = gains_and_shifts(scenario.catalogue, corrections)
    keys: dict[int, Keys] = {}
    for index in np.flatnonzero(((gains != 1) | (shifts != 0)).any(axis=1)).tolist():
        sensor = scenario.catalogue.sensors[index]
        gain = gains[index, : sensor.size]
        given_bias = sensor.parameters_of(Bias)[0]
        bias = gain * given_bias + shifts[index, : sensor.size]
        if sensor.kind == "rssi":
            reference, exponent = gain * sensor.parameters
            keys[index] = {"reference": reference + bias, "exponent": exponent, "bias": None}
            if NoiseFloor in sensor.effects:  # A receiver's bias lifts its floor too.
                receiver_bias = given_bias + corrections.get(Parameter("bias", "rssi", index), 0.0)
                keys[index]["floor"] = sensor.effects[NoiseFloor][0] + receiver_bias
        else:
            scale = gain[0] * sensor.parameters_of(Scale)[0, 0]
            keys[index] = {"bias": bias, "scale": None if scale == 1 else scale}
    return keys


def corrected_targets(
    scenario: Scenario, entries: list[Any], corrections: Corrections
) -> list[Any]:
    """Return the entries of `targets`, each with its `offset` and `height` corrected."""
    assert scenario.targets is not None
    corrected_entries = []
    for entry, target in zip(entries, scenario.targets.listed, strict=True):
        # A given offset is scaled with its quantity, and the fitted one is added to that.
        totals = {
            parameter: value * (1 + corrections.get(parameter._replace(kind="scale"), 0.0))
            for parameter, value in target.corrections.items()
        }
        for parameter, value in corrections.items():
            if parameter.target == target.id:
                unnamed = parameter._replace(target=None)
                totals[unnamed] = totals.get(unnamed, 0.0) + value
        keys: Keys = {}
        height_change = totals.pop(Parameter("height"), None)
        if height_change is not None:
            height_change += corrections.get(Parameter("height"), 0.0)
            keys["height"] = digits(scenario.motion.height + height_change)
        if totals:
            keys["offset"] = {key.quantity: digits(value) for key, value in totals.items()}
        mapping = entry if isinstance(entry, dict) else {"id": entry}
        corrected_entries.append({**mapping, **keys} if keys else entry)
    return corrected_entries


def unlisted(scenario: Scenario, corrections: Corrections) -> list[str]:
    """Return the targets that have corrections, and no entry of their own."""
    listed = {target.id for target in scenario.targets.listed} if scenario.targets else set()
    return sorted({key.target for key in corrections if key.target is not None} - listed)
