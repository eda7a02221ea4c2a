"""Fit the noise that sensors share. A given `joint_noise` is kept unless the data refute it.

If that is of low rank (a few shared signals), the solver fits one factor on its power. Otherwise
the correlation of each pair of values is tested by itself.
"""

from dataclasses import replace

import numpy as np

from sensorsel_ros.calibration.fit import Fit
from sensorsel_ros.calibration.scenario_writer import Keys, calibrated_document
from sensorsel_ros.common.arrays import Array, block_diagonal
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.noise import MAX_JOINT_ROWS
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_MAX_SIGNALS = 4  # the highest rank whose power the solver fits
_MIN_Z_SCORE = 3.5  # standard errors that a change needs. Among dozens, none has so many by chance.
_MIN_PAIRS = 20  # steps with a reading of both values, to say anything of their correlation
# A shared signal's power, over the variance of a sensor's independent noise.
_DOMINANT_POWER = 10.0  # The filter cancels such a signal, so to overstate it does no harm.
_NEGLIGIBLE_POWER = 0.05
_MIN_EIGENVALUE = 0.05  # of a correlation matrix that had to be shrunk to be positive definite


def without_pairwise_noise(scenario: Scenario) -> Scenario:
    """Return the scenario to fit. Of a `joint_noise` of high rank, only the variances stay."""
    joint = scenario.network.joint_noise
    if joint is None or _is_low_rank(scenario):
        return scenario
    catalogue = scenario.catalogue
    variances = np.split(np.diag(joint), catalogue.sizes.cumsum()[:-1])
    keys: dict[int, Keys] = {
        index: {"noise": sensor.noise + np.diag(variances[index])}
        for index, sensor in enumerate(catalogue.sensors)
    }
    return parse_scenario(calibrated_document(scenario, keys, None), scenario.source)


def joint_noise(given: Scenario, fit: Fit, keys: dict[int, Keys]) -> Array | None:
    """Return the fitted `joint_noise`, given each sensor's fitted `keys`.

    Correlation between one sensor's values is written into its `noise` in `keys`, in place.
    """
    if given.network.joint_noise is not None and _is_low_rank(given):
        factor = _power_factor(fit)
        return factor * given.network.joint_noise if factor else None
    catalogue = given.catalogue
    if catalogue.sizes.sum() > MAX_JOINT_ROWS:
        return None
    blocks = [
        keys.get(index, {}).get("noise", sensor.noise)
        for index, sensor in enumerate(fit.setup.scenario.catalogue.sensors)
    ]
    # Only the constant part of the noise is correlated, so the sum is valid at any distance.
    deviations = np.sqrt(np.concatenate([np.diag(np.atleast_2d(block)) for block in blocks]))
    joint = _fitted_correlation(fit, _given_correlation(given)) * np.outer(deviations, deviations)

    ends = catalogue.sizes.cumsum()
    for index, (start, end) in enumerate(zip(ends - catalogue.sizes, ends, strict=True)):
        if "noise" in keys.get(index, {}):
            keys[index]["noise"] = joint[start:end, start:end].copy()
        joint[start:end, start:end] = 0.0
    return joint if joint.any() else None


def _is_low_rank(scenario: Scenario) -> bool:
    """Tell whether `joint_noise` is one signal, or a few with three values or more to each."""
    network = scenario.network
    loadings = network.split[1][..., : network.joint_signals]  # (L, m, signals)
    reached_values = loadings.any(axis=2).sum()
    return 0 < network.joint_signals <= min(_MAX_SIGNALS, max(reached_values // 3, 1))


def _power_factor(fit: Fit) -> float:
    """Return the factor on the shared signals' power: 1 unless refuted, and 0 if none shows."""
    network = fit.setup.scenario.network
    factor = fit.solution.variances.shared
    index = [component.name for component in fit.variance_fit.components].index("shared")
    log_deviation = np.sqrt(fit.variance_fit.covariance[index, index])

    errors = fit.errors
    loadings = network.split[1][errors.sensors, errors.columns, : network.joint_signals]
    given_powers = (loadings**2).sum(axis=1)  # (v,)
    relative_power = np.inf
    if given_powers.any():
        relative_power = factor * np.median((given_powers / errors.noise)[given_powers > 0])
    if relative_power < _NEGLIGIBLE_POWER and factor < _NEGLIGIBLE_POWER:
        return 0.0
    is_harmless = factor < 1 and relative_power > _DOMINANT_POWER
    is_within_chance = abs(np.log(factor)) < _MIN_Z_SCORE * log_deviation
    return 1.0 if is_harmless or is_within_chance else float(factor)


def _given_correlation(scenario: Scenario) -> Array:
    """Return the scenario's correlation matrix over all sensors' values, without interference."""
    network = replace(scenario.network, sources=())
    rows = np.flatnonzero(scenario.catalogue.used)
    covariance = block_diagonal(network.noise)[np.ix_(rows, rows)]
    if network.joint_noise is not None:
        covariance = covariance + network.joint_noise
    deviations = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return covariance / np.outer(deviations, deviations)


def _fitted_correlation(fit: Fit, given: Array) -> Array:
    """Return the correlation matrix of the white errors of all sensors' values.

    An entry stays as `given` where chance could explain the difference. Without truth they all do,
    as a fitted path correlates the residuals by itself.
    """
    if not fit.setup.path_is_truth:
        return given - np.diag(np.diag(given)) + np.eye(len(given))
    residuals = _standardised_residuals(fit, len(given))
    is_present = (residuals != 0).astype(float)
    pair_counts = is_present.T @ is_present
    powers = (residuals**2).T @ is_present  # of the row's value, in the steps that have both
    measured = residuals.T @ residuals / np.sqrt(np.maximum(powers * powers.T, 1e-300))
    # The solver has whitened each sensor's values by their given correlation, so that is put back.
    catalogue = fit.setup.scenario.catalogue
    sensors = np.repeat(np.arange(len(catalogue)), catalogue.sizes)
    measured = np.where(sensors[:, None] == sensors, given + measured * (1 - given**2), measured)

    # The standard error of a correlation r from n pairs is (1 - r^2) / sqrt(n).
    limits = _MIN_Z_SCORE / np.sqrt(np.maximum(pair_counts, 1))
    is_as_given = (np.abs(measured - given) < limits * (1 - given**2)) | (pair_counts < _MIN_PAIRS)
    is_nonzero = np.abs(measured) >= limits
    off_diagonal = np.where(is_as_given, given, measured * is_nonzero)
    np.fill_diagonal(off_diagonal, 0.0)

    # Entries that are estimated one by one need not make a positive definite matrix.
    lowest = float(np.linalg.eigvalsh(off_diagonal)[0])
    shrinkage = 1.0 if lowest > -1 + 1e-6 else (_MIN_EIGENVALUE - 1) / lowest
    return np.eye(len(off_diagonal)) + off_diagonal * shrinkage


def _standardised_residuals(fit: Fit, value_count: int) -> Array:
    """Return the leave-one-out residuals by step and value, (T, values), with 0 for none.

    Left out are outliers, sensors with a noise floor or blocked paths, and sensors that a shared
    signal reaches, since the solver correlates their residuals when it removes that.
    """
    scenario = fit.setup.scenario
    problem = fit.setup.problem
    has_plain_errors = np.array(
        [
            not (NoiseFloor in sensor.effects or sensor.shape.blocked.excess)
            for sensor in scenario.catalogue.sensors
        ]
    )
    is_used = fit.solution.weights.outliers < 0.5
    is_used &= np.isin(problem.sensors, fit.setup.fitted_sensors)
    is_used &= ~scenario.network.split[1][problem.sensors].any(axis=(1, 2))
    is_used &= has_plain_errors[problem.sensors]

    residuals, prediction_variances = fit.solution.left_out  # in units of the noise
    standardised = residuals / np.sqrt(1 + prediction_variances)
    columns = scenario.catalogue.used.ravel().cumsum()[problem.channels] - 1
    table = np.zeros((len(problem.guess), value_count))
    table[problem.steps[is_used], columns[is_used]] = standardised[is_used]
    return table
