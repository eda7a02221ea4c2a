"""The notes and warnings that a calibration gives its user."""

from collections.abc import Mapping

import numpy as np

from sensorsel_ros.calibration.fit import Fit, FitSetup
from sensorsel_ros.calibration.held_out import WORSE_RATIO
from sensorsel_ros.calibration.placement import Placement
from sensorsel_ros.calibration.sensor_keys import donors_and_recipients
from sensorsel_ros.calibration.snapshots import UNITS
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.fitting.site import Corrected
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.effects.bias import Scale
from sensorsel_ros.scenario.scenario import Scenario

TOO_SHORT = "Too short to check on data held out; record for longer."
STATIONARY = (
    "The target hardly moved, so a bias cannot be told from its place. Biases, scales and "
    "the motion are kept as given. Record it on its way through the whole site."
)

# Each of these limits earns a warning. The path's spread is its RMS distance from its mean, which
# is the error of the best fixed guess.
_MAX_RMSE_SHARE = 0.7  # of the spread; the sensors then explain under half of the motion's variance
_MAX_POSITION_DEVIATION = 0.25  # of the spread; the direction to the sensor is then 15 degrees out
_NEES_LIMITS = (0.25, 2.0)  # for each dimension. Overconfidence does more harm, so is held tighter.
_MAX_SCALE = 1.25  # or its inverse. No ranging hardware is a quarter off.
_MAX_OUTLIER_SHARE = 0.25  # of the values
# These two must both be exceeded. With only the first, the given noise was just a poor guess.
_MAX_MISFIT = 25.0  # times the given variance: errors five times as large as the scenario says
_MAX_UNEXPLAINED_FRACTION = 0.1  # of the values' variance


def wrong_unit_message(factor: float) -> str:
    """Name the likely unit, given the factor on all positions under which the ranges fit."""
    unit = min(UNITS, key=lambda name: abs(np.log(UNITS[name]) + abs(np.log(factor))))
    quantity = "positions" if factor < 1 else "ranges"
    return (
        "the ranges fit the sensors' positions only if those are multiplied by "
        f"{short(factor, 4)}, as if the {quantity} were in {unit}; check their unit, and give both "
        "in metres"
    )


def misfit_warnings(fit: Fit, given_misfit: float) -> list[str]:
    """Warn of large residuals or many outliers. `given_misfit` is in the scenario's own noise."""
    reasons = []
    is_far_off = (
        given_misfit > _MAX_MISFIT and fit.unexplained_fraction() > _MAX_UNEXPLAINED_FRACTION
    )
    if is_far_off and not fit.setup.has_blocked_paths:
        ratio = short(np.sqrt(given_misfit), 2)
        reasons.append(f"they err {ratio} times as much as the scenario says")
    outlier_share = fit.solution.weights.outliers.mean()
    if outlier_share > _MAX_OUTLIER_SHARE:
        reasons.append(f"{outlier_share:.0%} of them are outliers")
    if not reasons:
        return []
    return [
        f"The fit is poor: it explains the readings badly, as {', and '.join(reasons)}. Unless the "
        "sensors are that noisy, check their ids, positions and units, and that any truth is of "
        "this run."
    ]


def position_note(sensor_id: str, position: list[float], deviation: float) -> str:
    return f"{sensor_id} stands at {position}, to about {short(deviation, 2)} m in the plane."


def position_notes(
    fitted: Scenario,
    site: Corrected,
    placements: Mapping[int, Placement | None],
    path_spread: float,
) -> tuple[list[str], list[str]]:
    """Return a note for each fitted position, and a warning for each that is uncertain."""
    notes = []
    warnings = []
    for sensor, placement in placements.items():
        name = fitted.sensor_ids[sensor]
        position = fitted.network.positions[sensor].round(2).tolist()
        horizontal = site.over([Parameter("position", axis, sensor) for axis in "xy"])
        deviation = float(np.sqrt(np.trace(horizontal.covariance)))
        notes.append(position_note(name, position, deviation))
        alternative = placement.alternative if placement else None
        if alternative is not None or deviation > _MAX_POSITION_DEVIATION * path_spread:
            clause = "" if alternative is None else f": {alternative.round(2).tolist()} fits too"
            warnings.append(
                f"The position of {name} is uncertain{clause}. Measure it, or record a path that "
                "goes around more of the site."
            )
    return notes, warnings


def model_notes(setup: FitSetup, fitted: Scenario, hidden_error: float) -> list[str]:
    """Say what was left as given, and which models were chosen."""
    imputed = set()
    for _, recipients in donors_and_recipients(fitted, setup.fitted_sensors):
        imputed.update(recipients)
    unchanged = set(range(len(fitted.sensor_ids))).difference(setup.fitted_sensors, imputed)

    def ids_of(sensors: set[int]) -> str:
        return listing(fitted.sensor_ids[sensor] for sensor in sorted(sensors))

    notes = []
    if imputed:
        notes.append(f"Too few readings, so given the others' median values: {ids_of(imputed)}.")
    if unchanged:
        notes.append(f"Too few readings, so left as they were: {ids_of(unchanged)}.")
    if fitted.network.jammed.intersection(setup.fitted_sensors):
        notes.append("Interference is kept as given.")
    sensors = fitted.catalogue.sensors
    if any(sensors[index].shape.blocked.excess for index in setup.fitted_sensors):
        notes.append("Ranges read long more than short, so they are fitted with blocked paths.")
    if setup.scenario.network.joint_signals and fitted.network.joint_signals:
        notes.append("The readings bear out the given joint_noise, so its pattern is kept.")
    if fitted.catalogue.has_falloff:
        notes.append("Detection falls off with distance, so the filter uses missed readings too.")
    if hidden_error:
        notes.append(
            f"An error of {short(hidden_error**0.5, 2)} m on each axis does not show in the "
            "readings. It is added to the covariance, as fusion.hidden_error."
        )
    return notes


def held_out_warnings(
    dims: int, path_spread: float, before: dict[str, float], after: dict[str, float]
) -> list[str]:
    """Warn if the held-out metrics are inconsistent, worse than before, or near a fixed guess's."""
    rmse = after["rmse"]
    nees = after["nees"]
    min_nees, max_nees = _NEES_LIMITS
    reasons = []
    if not min_nees < nees / dims < max_nees:
        reasons.append(f"NEES is {short(nees)} where {dims} is consistent")
    if rmse > WORSE_RATIO * before["rmse"]:
        reasons.append(f"the error grew from {short(before['rmse'])} m to {short(rmse)} m")
    if rmse > _MAX_RMSE_SHARE * path_spread:
        reasons.append(
            f"a fixed guess errs by {short(path_spread)} m, and tracking by {short(rmse)} m"
        )
    if not reasons:
        return []
    return [
        f"The fit is poor: on data held out, {', and '.join(reasons)}. Check the sensors' "
        "positions and any truth's clock, and record a longer, varied run."
    ]


def scale_warnings(fitted: Scenario) -> list[str]:
    """Warn of a fitted scale that no real sensor has."""
    scales = np.array([sensor.parameters_of(Scale)[0, 0] for sensor in fitted.catalogue.sensors])
    worst = scales[np.abs(np.log(scales)).argmax()]
    if 1 / _MAX_SCALE <= worst <= _MAX_SCALE:
        return []
    return [
        f"The fit is poor: ranges read {short(worst)} times the true distance. "
        "Check their unit, and that any truth is of this run."
    ]
