"""What a calibration has to say: its notes and its warnings."""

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

_BLIND = 0.7  # of the error of a fixed guess: the sensors then explain under half of the motion
_ODD_SCALE = 1.25  # No ranging hardware is a quarter off.
_VAGUE_PLACE = 0.25  # of the path's spread; the direction to the sensor is then 15 degrees out
_DISHONEST = 2.0  # times too high a NEES, or twice that too low, earns a warning
_FAR_OFF = 25.0  # times the given variance: errors five times as large as the scenario says
_UNEXPLAINED = 0.1  # of the values' variance; with less, the given noise was only a poor guess
_MANY_OUTLIERS = 0.25  # of the values


def wrong_unit_message(factor: float) -> str:
    """Name the mistake, given the factor on all positions under which the ranges fit."""
    unit = min(UNITS, key=lambda name: abs(np.log(UNITS[name]) + abs(np.log(factor))))
    whose = "positions" if factor < 1 else "ranges"
    return (
        "the ranges fit the sensors' positions only if those are multiplied by "
        f"{short(factor, 4)}, as if the {whose} were in {unit}; check their unit, and give both "
        "in metres"
    )


def misfit_warnings(fit: Fit, given_misfit: float) -> list[str]:
    """Say if the fit leaves errors that are large by any measure, or many outliers."""
    found = []
    is_far_off = given_misfit > _FAR_OFF and fit.unexplained_fraction() > _UNEXPLAINED
    if is_far_off and not fit.setup.has_blocked_paths:
        found.append(
            f"they err {short(np.sqrt(given_misfit), 2)} times as much as the scenario says"
        )
    if (outliers := fit.solution.weights.outliers.mean()) > _MANY_OUTLIERS:
        found.append(f"{outliers:.0%} of them are outliers")
    if not found:
        return []
    return [
        f"The fit is poor: it explains the readings badly, as {', and '.join(found)}. Unless the "
        "sensors are that noisy, check their ids, positions and units, and that any truth is of "
        "this run."
    ]


def position_notes(
    fitted: Scenario, site: Corrected, found: Mapping[int, Placement | None], spread: float
) -> tuple[list[str], list[str]]:
    """Return a note for each position found, and warnings of those that are in doubt."""
    notes, warnings = [], []
    for sensor, placement in found.items():
        name = fitted.sensor_ids[sensor]
        place = fitted.network.positions[sensor].round(2).tolist()
        plane = site.over([Parameter("position", axis, sensor) for axis in "xy"])
        deviation = float(np.sqrt(np.trace(plane.covariance)))
        notes.append(f"{name} stands at {place}, to about {short(deviation, 2)} m in the plane.")
        alternative = placement.alternative if placement else None
        if alternative is not None or deviation > _VAGUE_PLACE * spread:
            other = "" if alternative is None else f": {alternative.round(2).tolist()} fits too"
            warnings.append(
                f"The position of {name} is in doubt{other}. Measure it, or record a path that "
                "goes around more of the site."
            )
    return notes, warnings


def model_notes(setup: FitSetup, fitted: Scenario, hidden_error: float) -> list[str]:
    """Say what was left as given, and which models were chosen."""
    notes = []
    ids = fitted.sensor_ids
    borrowers = {
        sensor for _, own in donors_and_recipients(fitted, setup.fitted_sensors) for sensor in own
    }
    left = set(range(len(ids))).difference(setup.fitted_sensors, borrowers)
    for sensors, fate in (
        (borrowers, "given the others' median values"),
        (left, "left as they were"),
    ):
        if sensors:
            notes.append(
                f"Too few readings, so {fate}: {listing(ids[s] for s in sorted(sensors))}."
            )
    if fitted.network.jammed.intersection(setup.fitted_sensors):
        notes.append("Interference is kept as given.")
    if any(
        fitted.catalogue.sensors[sensor].shape.blocked.excess for sensor in setup.fitted_sensors
    ):
        notes.append("Ranges read long more than short, so they are fitted with blocked paths.")
    if setup.scenario.network.joint_signals and fitted.network.joint_signals:
        notes.append("The readings bear out the given joint_noise, so its pattern is kept.")
    if fitted.catalogue.has_falloff:
        notes.append("Sensors hear less from afar, so a silence now counts as evidence too.")
    if hidden_error:
        notes.append(
            f"An error of {short(hidden_error**0.5, 2)} m on each axis does not show in the "
            "readings. It is added to the covariance, as fusion.hidden_error."
        )
    return notes


def held_out_warnings(
    dims: int, guess: float, before: dict[str, float], after: dict[str, float]
) -> list[str]:
    """Say what is poor about the fit, given the error of a fixed guess."""
    rmse, nees, found = after["rmse"], after["nees"], []
    if not 0.5 / _DISHONEST < nees / dims < _DISHONEST:
        found.append(f"NEES is {short(nees)} where {dims} is honest")
    if rmse > WORSE_RATIO * before["rmse"]:
        found.append(f"the error grew from {short(before['rmse'])} m to {short(rmse)} m")
    if rmse > _BLIND * guess:
        found.append(f"a fixed guess errs by {short(guess)} m, and tracking by {short(rmse)} m")
    advice = "Check the sensors' positions and any truth's clock, and record a longer, varied run."
    return [f"The fit is poor: on data held out, {', and '.join(found)}. {advice}"] if found else []


def scale_warnings(fitted: Scenario) -> list[str]:
    sensors = fitted.catalogue.sensors
    scales = np.array([sensor.parameters_of(Scale)[0, 0] for sensor in sensors])
    if 1 / _ODD_SCALE <= (worst := scales[np.abs(np.log(scales)).argmax()]) <= _ODD_SCALE:
        return []
    return [
        f"The fit is poor: ranges read {short(worst)} times the true distance. "
        "Check their unit, and that any truth is of this run."
    ]
