"""Turn a fit into a scenario: write each sensor's fitted noise, and the selected corrections."""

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

_MIN_DONORS = 3  # fitted sensors of a type, for their median to be robust
_IMPUTED_KEYS = (
    "bias",
    "scale",
    "reference",
    "exponent",
    "floor",
    "floor_noise",
    "tails",
    "blocked",
    "noise",
    "noise_per_metre",
    "noise_per_square_metre",
    "drift",
)


def with_fitted_noise(given: Scenario, fit: Fit, walks: Sequence[Walk]) -> Scenario:
    """Return the fit's scenario with its variances, correlations and detection probabilities."""
    scenario = fit.setup.scenario
    keys = variance_keys(fit, is_final=True)
    joint = joint_noise(given, fit, keys)
    for index in fit.setup.fitted_sensors:
        sensor = scenario.catalogue.sensors[index]
        if sensor.kind != "rssi":  # It is written even if it stays 0, to show that it was checked.
            keys[index]["bias"] = sensor.parameters_of(Bias)[0]
    for index, detection in detection_keys(scenario, walks).items():
        keys[index] = keys.get(index, {}) | detection
    return parse_scenario(calibrated_document(scenario, keys, joint), scenario.source)


def with_corrections(
    scenario: Scenario, corrections: Corrections, fitted_sensors: Sequence[int]
) -> Scenario:
    """Write corrections into the scenario, and give unfitted sensors their type's median values."""
    scenario = parse_scenario(corrected_document(scenario, corrections), scenario.source)
    entries = scenario.document.value["sensors"]
    keys: dict[int, Keys] = {}
    for donors, recipients in donors_and_recipients(scenario, fitted_sensors):
        donor_keys = [{key: entries[donor].get(key) for key in _IMPUTED_KEYS} for donor in donors]
        keys |= dict.fromkeys(recipients, _typical_keys(donor_keys))
    return with_keys(scenario, keys)


def donors_and_recipients(
    scenario: Scenario, fitted_sensors: Sequence[int]
) -> list[tuple[list[int], list[int]]]:
    """Return, for each nonlinear type, its fitted sensors and those that get their median values.

    A sensor with few readings that kept an optimistic guess would be the selector's first choice.
    """
    catalogue = scenario.catalogue
    groups = []
    for group in range(len(catalogue.groups)):
        members = set(np.flatnonzero(catalogue.group == group).tolist()) - scenario.network.jammed
        donors = sorted(members.intersection(fitted_sensors))
        if len(donors) >= _MIN_DONORS and not catalogue.linear[donors[0]]:
            groups.append((donors, sorted(members.difference(fitted_sensors))))
    return groups


def _typical_keys(donors: Sequence[Keys]) -> Keys:
    """Return the donors' medians.

    A radio may differ from the median as much as the donors do, so the variance of their floors and
    of their references is added to its noise.
    """
    typical: Keys = _median(donors)
    if typical["floor"] is not None:
        floors = [donor["floor"] for donor in donors if donor["floor"] is not None]
        typical["floor_noise"] = (typical["floor_noise"] or 1.0) + np.var(floors)
    drift = typical["drift"]
    if typical["reference"] is not None and drift:
        reference_variance = np.var([donor["reference"] for donor in donors])
        typical["drift"] = drift | {"variance": drift["variance"] + reference_variance}
    return typical


def _median(values: Sequence[Any]) -> Any:
    """Return the median of numbers, arrays, or mappings of them; None if most are None."""
    present = [value for value in values if value is not None]
    if 2 * len(present) < len(values):
        return None
    if isinstance(present[0], dict):
        return {key: _median([mapping.get(key) for mapping in present]) for key in present[0]}
    diagonals = [np.diag(value) if np.ndim(value) == 2 else value for value in present]
    return np.median(np.broadcast_arrays(*diagonals), axis=0)
