"""Noise that sensors share: a given `joint_noise` is kept unless the data refute it."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.calibration.fit import Fit
from sensorsel_ros.calibration.scenario_writer import Keys, calibrated_document
from sensorsel_ros.common.arrays import Array, block_diagonal
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.noise import MAX_JOINT_ROWS
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_MOST_SIGNALS = 4  # The solver fits the power of so few. With more, each pair is tested.
_CLEAR = 3.5  # standard errors that a change needs. Of dozens, none has so many by luck.
_LEAST_PAIRS = 20  # of readings in one step, to say anything of two values
_DOMINANT = 10.0  # times the own noise. Such a signal cancels, so too large a power does no harm.
_NEGLIGIBLE = 0.05  # of the own noise


def has_few_signals(scenario: Scenario) -> bool:
    """Tell whether the scenario's `joint_noise` is a few signals that many sensors share."""
    network = scenario.network
    loadings = network.split[1][..., : network.joint_signals]
    return 0 < network.joint_signals <= min(_MOST_SIGNALS, max(loadings.any(axis=2).sum() // 3, 1))


def without_pairwise_noise(scenario: Scenario) -> Scenario:
    """Return the scenario to fit. Of a `joint_noise` of many signals, only the variances stay."""
    joint = scenario.network.joint_noise
    if joint is None or has_few_signals(scenario):
        return scenario
    catalogue = scenario.catalogue
    variances = np.split(np.diag(joint), catalogue.sizes.cumsum()[:-1])
    keys: dict[int, Keys] = {
        place: {"noise": sensor.noise + np.diag(own)}
        for place, (sensor, own) in enumerate(zip(catalogue.sensors, variances, strict=True))
    }
    return parse_scenario(calibrated_document(scenario, keys, None), scenario.source)


def joint_noise(given: Scenario, fit: Fit, keys: dict[int, Keys]) -> Array | None:
    """Return the new `joint_noise`. Correlation within a sensor goes into its `noise` key."""
    if given.network.joint_noise is not None and has_few_signals(given):
        factor = _power_factor(fit)
        return factor * given.network.joint_noise if factor else None
    catalogue = given.catalogue
    if catalogue.sizes.sum() > MAX_JOINT_ROWS:
        return None
    sensors = enumerate(fit.setup.scenario.catalogue.sensors)
    blocks = [keys.get(place, {}).get("noise", sensor.noise) for place, sensor in sensors]
    # Only the constant part of the noise is correlated, so the sum is valid at any distance.
    deviations = np.sqrt(np.concatenate([np.diag(np.atleast_2d(block)) for block in blocks]))
    joint = _correlation(fit, _given_correlation(given)) * np.outer(deviations, deviations)

    ends = catalogue.sizes.cumsum()
    for place, (start, end) in enumerate(zip(ends - catalogue.sizes, ends, strict=True)):
        if "noise" in keys.get(place, {}):
            keys[place]["noise"] = joint[start:end, start:end].copy()
        joint[start:end, start:end] = 0.0
    return joint if joint.any() else None


def _power_factor(fit: Fit) -> float:
    """Return the factor on a few signals' power: 1 unless that is refuted, and 0 if none shows."""
    network = fit.setup.scenario.network
    factor = fit.solution.variances.shared
    place = [one.name for one in fit.variance_fit.components].index("shared")
    deviation = np.sqrt(fit.variance_fit.covariance[place, place])
    errors = fit.errors
    powers = (network.split[1][errors.sensors, errors.columns, : network.joint_signals] ** 2).sum(1)
    strength = factor * np.median((powers / errors.noise)[powers > 0]) if powers.any() else np.inf
    if strength < _NEGLIGIBLE and factor < _NEGLIGIBLE:
        return 0.0
    is_harmless = factor < 1 and strength > _DOMINANT
    return 1.0 if is_harmless or abs(np.log(factor)) < _CLEAR * deviation else float(factor)


def _given_correlation(scenario: Scenario) -> Array:
    """Return the scenario's correlation between all sensors' values."""
    network = replace(scenario.network, sources=())
    rows = np.flatnonzero(scenario.catalogue.used)
    total = block_diagonal(network.noise)[np.ix_(rows, rows)]
    if network.joint_noise is not None:
        total = total + network.joint_noise
    deviations = np.sqrt(np.maximum(np.diag(total), 1e-300))
    return total / np.outer(deviations, deviations)


def _correlation(fit: Fit, given: Array) -> Array:
    """Return the correlation between the white errors of all sensors' values.

    One stays as given where chance could explain the difference. Only truth can show another, as a
    fitted path ties the errors together, and so do signals that the solver has taken out.
    """
    scenario = fit.setup.scenario
    problem = fit.setup.problem
    if not fit.setup.path_is_truth:
        return given - np.diag(np.diag(given)) + np.eye(len(given))
    errors, others = fit.solution.left_out
    is_used: Array = (fit.solution.weights.outliers < 0.5) & np.isin(
        problem.sensors, fit.setup.fitted_sensors
    )
    is_used &= ~scenario.network.split[1][problem.sensors].any(axis=(1, 2))
    is_plain = [
        not (NoiseFloor in one.effects or one.shape.blocked.excess)
        for one in scenario.catalogue.sensors
    ]
    is_used &= np.array(is_plain)[problem.sensors]
    rows = scenario.catalogue.used.ravel().cumsum()[problem.channels] - 1
    table = np.zeros((len(problem.guess), len(given)))
    table[problem.steps[is_used], rows[is_used]] = (errors / np.sqrt(1 + others))[is_used]

    is_known = (table != 0).astype(float)
    pairs = is_known.T @ is_known
    powers = (table**2).T @ is_known
    measured = table.T @ table / np.sqrt(np.maximum(powers * powers.T, 1e-300))
    # The solver has taken out what was given within one sensor.
    owners = np.repeat(np.arange(len(scenario.catalogue)), scenario.catalogue.sizes)
    measured = np.where(owners[:, None] == owners, given + measured * (1 - given**2), measured)
    # The standard error of a correlation r from n pairs is (1 - r^2) / sqrt(n).
    limits = _CLEAR / np.sqrt(np.maximum(pairs, 1))
    is_as_given = (np.abs(measured - given) < limits * (1 - given**2)) | (pairs < _LEAST_PAIRS)
    between = np.where(is_as_given, given, measured * (np.abs(measured) >= limits))
    np.fill_diagonal(between, 0.0)

    # Pairs that are measured one by one need not make a covariance. All shrink until they do.
    lowest = float(np.linalg.eigvalsh(between)[0])
    return np.eye(len(between)) + between * (
        1.0 if lowest > -1 + 1e-6 else (_NEGLIGIBLE - 1) / lowest
    )
