"""The scenario that a fit makes: every sensor's fitted keys, and the corrections that it showed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sensorsel_ros.calibration.corrected import corrected_document
from sensorsel_ros.calibration.correlation import joint_noise
from sensorsel_ros.calibration.detection import detection_keys
from sensorsel_ros.calibration.fit import Fit
from sensorsel_ros.calibration.noise import variance_keys
from sensorsel_ros.calibration.scenario_writer import Keys, calibrated_document, with_keys
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.effects.bias import Bias
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_LEAST_LENDERS = 3  # sensors, for a median
_LENT = (
    *("bias", "scale", "reference", "exponent", "floor", "floor_noise", "tails", "blocked"),
    *("noise", "noise_per_metre", "noise_per_square_metre", "drift"),
)


def with_fitted_noise(given: Scenario, fit: Fit, walks: Sequence[Walk]) -> Scenario:
    """Return the fit's scenario with its variances, correlations and chances of a reading."""
    scenario = fit.setup.scenario
    keys = variance_keys(fit, is_final=True)
    joint = joint_noise(given, fit, keys)
    for place in fit.setup.fitted_sensors:
        sensor = scenario.catalogue.sensors[place]
        if sensor.kind != "rssi":  # It is written even if it stays 0, to show that it was checked.
            keys[place]["bias"] = sensor.parameters_of(Bias)[0]
    for place, own in detection_keys(scenario, walks).items():
        keys[place] = keys.get(place, {}) | own
    return parse_scenario(calibrated_document(scenario, keys, joint), scenario.source)


def with_corrections(
    scenario: Scenario, corrections: Corrections, heard: Sequence[int]
) -> Scenario:
    """Write the site's corrections into the scenario, and lend the unheard sensors the others'."""
    scenario = parse_scenario(corrected_document(scenario, corrections), scenario.source)
    entries = scenario.document.value["sensors"]
    keys: dict[int, Keys] = {}
    for lenders, borrowers in donors_and_recipients(scenario, heard):
        typical = _typical([{key: entries[place].get(key) for key in _LENT} for place in lenders])
        keys |= dict.fromkeys(borrowers, typical)
    return with_keys(scenario, keys)


def donors_and_recipients(
    scenario: Scenario, heard: Sequence[int]
) -> list[tuple[list[int], list[int]]]:
    """Return for each type the sensors that lend their fitted values, and those that borrow them.

    Left with a guess that is more hopeful than those, a seldom heard sensor would be chosen first.
    """
    catalogue = scenario.catalogue
    found = []
    for group in range(len(catalogue.groups)):
        members = set(np.flatnonzero(catalogue.group == group).tolist()) - scenario.network.jammed
        lenders = sorted(members.intersection(heard))
        if len(lenders) >= _LEAST_LENDERS and not catalogue.linear[lenders[0]]:
            found.append((lenders, sorted(members.difference(heard))))
    return found


def _typical(lenders: Sequence[Keys]) -> Keys:
    """Return their medians. A radio may differ from the typical one as much as the others do."""
    typical: Keys = _median(lenders)
    if typical["floor"] is not None:
        floors = [one["floor"] for one in lenders if one["floor"] is not None]
        typical["floor_noise"] = (typical["floor_noise"] or 1.0) + np.var(floors)
    if typical["reference"] is not None and (drift := typical["drift"]):
        unknown = np.var([one["reference"] for one in lenders])
        typical["drift"] = drift | {"variance": drift["variance"] + unknown}
    return typical


def _median(values: Sequence[Any]) -> Any:
    """Return the median of numbers, arrays, or mappings of them; None if most are None."""
    given = [value for value in values if value is not None]
    if 2 * len(given) < len(values):
        return None
    if isinstance(given[0], dict):
        return {key: _median([one.get(key) for one in given]) for key in given[0]}
    diagonals = [np.diag(value) if np.ndim(value) == 2 else value for value in given]
    return np.median(np.broadcast_arrays(*diagonals), axis=0)
